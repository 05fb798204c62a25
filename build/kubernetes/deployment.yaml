apiVersion: apps/v1
kind: Deployment
metadata:
  name: coredns-deleg
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: coredns-deleg
  template:
    metadata:
      labels:
        app.kubernetes.io/name: coredns-deleg
        k8s-app: kube-dns # what the cluster's DNS Service selects
    spec:
      serviceAccountName: coredns-deleg
      priorityClassName: system-cluster-critical
      dnsPolicy: Default # so that /etc/resolv.conf names the node's upstreams
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - key: CriticalAddonsOnly
          operator: Exists
        - key: node-role.kubernetes.io/control-plane
          effect: NoSchedule
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: coredns-deleg
      securityContext:
        sysctls: # lets a user other than root listen on 53, as the Service expects
          - { name: net.ipv4.ip_unprivileged_port_start, value: "53" }
      containers:
        - name: coredns
          image: coredns-deleg
          args: [-conf, /etc/coredns/Corefile]
          env:
            - name: GOMEMLIMIT
              value: 200MiB
          ports:
            - { name: dns, containerPort: 53, protocol: UDP }
            - { name: dns-tcp, containerPort: 53, protocol: TCP }
            - { name: metrics, containerPort: 9153, protocol: TCP }
          livenessProbe:
            httpGet: { path: /health, port: 8080 }
            initialDelaySeconds: 60
            timeoutSeconds: 5
            failureThreshold: 5
          readinessProbe:
            httpGet: { path: /ready, port: 8181 }
            periodSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - { name: config, mountPath: /etc/coredns, readOnly: true }
      volumes:
        - name: config
          configMap:
            name: coredns-deleg
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: coredns-deleg
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: coredns-deleg
