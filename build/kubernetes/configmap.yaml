apiVersion: v1
kind: ConfigMap
metadata:
  name: coredns-deleg
data:
  Corefile: |
    .:53 {
        errors
        health :8080 {
            lameduck 5s
        }
        ready :8181
        prometheus :9153
        reload
        loadbalance
        delegmetrics
        kubernetes cluster.local in-addr.arpa ip6.arpa {
            pods insecure
            fallthrough in-addr.arpa ip6.arpa
            ttl 30
        }
        delegresolve {
            forward . /etc/resolv.conf
            # Names that only the upstream knows have no chain of trust. Add your own.
            insecure internal. local. in-addr.arpa. ip6.arpa.
            serve_stale 1h
            cache_size 32M
        }
    }
