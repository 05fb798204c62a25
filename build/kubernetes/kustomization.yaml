apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kube-system
resources:
  - rbac.yaml
  - configmap.yaml
  - deployment.yaml
images:
  - name: coredns-deleg
    newName: coredns-deleg # where you pushed the image
    newTag: 0.1.0
