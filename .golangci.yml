version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocognit
    - gocritic
    - nolintlint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    gocognit:
      min-complexity: 35
    staticcheck:
      checks: [all, -QF1001, -QF1008, -ST1000, -ST1003, -ST1016, -ST1020, -ST1021, -ST1022]
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
        - (*os.File).Close
        - (*net.conn).Close
        - (net.Conn).Close
        - (net.PacketConn).Close
        - (net.Listener).Close
        - (io.ReadCloser).Close
    # Imports run one way: cmd -> plugin -> engines -> internal -> deleg.
    depguard:
      rules:
        deleg:
          files: ["${base-path}/deleg/**"]
          list-mode: lax
          allow: [github.com/coredns-deleg/coredns-deleg/deleg$]
          deny:
            - { pkg: github.com/coredns-deleg/, desc: deleg imports nothing else of this project }
        internal:
          files: ["${base-path}/internal/**"]
          list-mode: lax
          allow: [github.com/coredns-deleg/coredns-deleg/deleg$, github.com/coredns-deleg/coredns-deleg/internal/]
          deny:
            - { pkg: github.com/coredns-deleg/, desc: internal imports only deleg }
        idelegauth:
          files: ["${base-path}/idelegauth/**"]
          list-mode: lax
          allow:
            - github.com/coredns-deleg/coredns-deleg/deleg$
            - github.com/coredns-deleg/coredns-deleg/internal/
            - github.com/coredns-deleg/coredns-deleg/idelegauth
          deny:
            - { pkg: github.com/coredns-deleg/, desc: an engine imports only internal and deleg }
        delegresolve:
          files: ["${base-path}/delegresolve/**"]
          list-mode: lax
          allow:
            - github.com/coredns-deleg/coredns-deleg/deleg$
            - github.com/coredns-deleg/coredns-deleg/internal/
            - github.com/coredns-deleg/coredns-deleg/delegresolve
          deny:
            - { pkg: github.com/coredns-deleg/, desc: an engine imports only internal and deleg }
        without-coredns:
          files:
            - "${base-path}/deleg/**"
            - "${base-path}/internal/**"
            - "${base-path}/idelegauth/**"
            - "${base-path}/delegresolve/**"
            - "${base-path}/cmd/delegctl/**"
          list-mode: lax
          deny:
            - { pkg: github.com/coredns/, desc: only plugin and cmd/coredns import CoreDNS }
            - { pkg: github.com/prometheus/, desc: engines report through internal/observe }
        product:
          files: ["${base-path}/plugin/**", "${base-path}/cmd/**"]
          list-mode: lax
          deny:
            - { pkg: github.com/coredns-deleg/coredns-deleg/test, desc: the product does not import its tests }
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/coredns-deleg/]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
