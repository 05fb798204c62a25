package lab

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"strings"
	"time"
)

// peer starts one of Debian's servers. In its configuration, %ADDR is #n and %HOME a directory of its own.
func (l *Lab) peer(n int, command, config string) *Process {
	l.Helper()
	home := fmt.Sprint("peer", n)
	config = strings.NewReplacer("%ADDR", fmt.Sprint("#", n), "%HOME", "%DIR/"+home).Replace(config)
	p := l.Start(l.Command(command+" "+l.Write(home+"/config", config)), l.At(n))
	if p.HasExited() {
		l.FailNow()
	}
	return p
}

// A ZoneFile is for a server that is not ours.
type ZoneFile struct{ Origin, Path string }

// Generic returns the zone as delegctl writes it for servers that do not know the new types.
func (l *Lab) Generic(z Zone) ZoneFile {
	command := "delegctl convert -to generic"
	if z.Signed {
		command = "delegctl sign -generic -key %KEY(" + z.Origin + ")"
	}
	if z.NSEC3 || z.OptOut {
		command += fmt.Sprint(" -nsec3 -optout=", z.OptOut)
	}
	return ZoneFile{z.Origin, l.Write("generic."+z.Origin+"zone", l.Run(command+" -origin "+z.Origin+" "+l.WriteZone(z)))}
}

// NSD serves the zones at #n, with more lines for its server clause.
func (l *Lab) NSD(n int, server string, zones ...ZoneFile) *Process {
	l.Helper()
	config := `server:
	ip-address: %ADDR@%PORT
	username: ""
	database: ""
	pidfile: ""
	zonelistfile: "%HOME/zones"
	xfrdfile: "%HOME/xfrd"
	xfrdir: "%HOME"
	rrl-ratelimit: 0
	` + server + "\nremote-control:\n\tcontrol-enable: yes\n\tcontrol-interface: %HOME/control\n"
	for _, z := range zones {
		config += fmt.Sprintf("zone:\n\tname: %q\n\tzonefile: %q\n", z.Origin, z.Path)
	}
	return l.peer(n, "nsd -d -c", config)
}

// Knot serves one zone at #n, with more lines for its clause, and then more sections.
func (l *Lab) Knot(n int, origin, zone, sections string) *Process {
	l.Helper()
	return l.peer(n, "knotd -c", `server:
  rundir: %HOME
  listen: %ADDR@%PORT
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
database:
  storage: %HOME
log:
  - target: stderr
    any: info
`+sections+`
zone:
  - domain: `+origin+`
    storage: %HOME
    journal-content: none
    zonefile-sync: -1
    `+zone+"\n")
}

// Unbound resolves at #n from the lab's hints. It asks servers on port 53 only, so that must be the lab's port.
func (l *Lab) Unbound(n int, server ...string) *Process {
	l.Helper()
	if _, isSigned := l.keys["."]; isSigned {
		server = append(server, `trust-anchor: "%DS(.)"`)
	}
	return l.peer(n, "unbound -d -c", `server:
	interface: %ADDR@%PORT
	outgoing-interface: %ADDR
	username: ""
	chroot: ""
	pidfile: ""
	directory: "%HOME"
	use-syslog: no
	val-log-level: 2
	do-ip6: no
	do-not-query-localhost: no
	trust-anchor-signaling: no
	root-hints: "%DIR/hints"
	`+strings.Join(server, "\n\t")+"\n")
}

// BIND resolves at #n from the lab's hints, and validates.
func (l *Lab) BIND(n int) *Process {
	l.Helper()
	ds := strings.Fields(l.Key(".").DS)
	// BIND listens only on addresses that an interface has, so #n is a proxy to a port of 127.0.0.1.
	free, err := net.Listen("tcp", "127.0.0.1:0")
	l.Must(err)
	address := free.Addr().(*net.TCPAddr)
	free.Close()
	p := l.Start(l.Command("named -g -4 -n 1 -c "+l.Write("bind/config", fmt.Sprintf(`options {
	directory "%%DIR/bind"; pid-file none; session-keyfile none;
	port %%PORT; listen-on port %d { 127.0.0.1; }; query-source address 127.0.0.1;
	allow-query { 127.0.0.0/8; }; dnssec-validation yes; empty-zones-enable no;
};
controls { };
trust-anchors { . static-ds %s %s %s "%s"; };
zone "." { type hint; file "%%DIR/hints"; };
`, address.Port, ds[3], ds[4], ds[5], ds[6]))), address.String())
	p.Await(" running\n")
	l.proxy(n, address.String())
	return p
}

// Certificate writes a self-signed certificate for name to NAME.crt and its key to NAME.key.
func (l *Lab) Certificate(name string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	l.Must(err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	l.Must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	l.Must(err)
	l.Write(name+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	l.Write(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}
