# Adds the three plugins to CoreDNS's plugin.cfg, each at its place: sed -i -f plugin.cfg.sed plugin.cfg
/^prometheus:/a\
delegmetrics:github.com/coredns-deleg/coredns-deleg/plugin/delegmetrics
/^cache:/i\
idelegauth:github.com/coredns-deleg/coredns-deleg/plugin/idelegauth
/^forward:/i\
delegresolve:github.com/coredns-deleg/coredns-deleg/plugin/delegresolve
