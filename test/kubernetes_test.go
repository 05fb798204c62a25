package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/yaml"

	"github.com/coredns-deleg/coredns-deleg/internal/version"
	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

// standInAPI lists one Service, web in default, and never reports a change.
func standInAPI(l *lab.Lab) string {
	lists := map[string][3]string{
		"services":       {"v1", "Service", `{"metadata":{"name":"web","namespace":"default"},"spec":{"clusterIP":"10.96.0.80","clusterIPs":["10.96.0.80"],"ports":[{"port":80}]}}`},
		"namespaces":     {"v1", "Namespace", `{"metadata":{"name":"default"}}`},
		"endpointslices": {"discovery.k8s.io/v1", "EndpointSlice", ""},
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		list, ok := lists[path.Base(r.URL.Path)]
		w.Header().Set("Content-Type", "application/json")
		switch {
		case !ok || r.URL.Query().Has("sendInitialEvents"):
			w.WriteHeader(http.StatusBadRequest)
		case r.URL.Query().Has("watch"):
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		default:
			fmt.Fprintf(w, `{"apiVersion":%q,"kind":"%sList","metadata":{"resourceVersion":"1"},"items":[%s]}`, list[0], list[1], list[2])
		}
	}))
	l.Cleanup(server.Close)
	return server.URL
}

func decodeManifests(l *lab.Lab) (corefile string, deployment *appsv1.Deployment) {
	var kustomization struct {
		APIVersion, Kind, Namespace string
		Resources                   []string
		Images                      []struct{ Name, NewName, NewTag string }
	}
	dir := lab.Checkout() + "/build/kubernetes/"
	l.Must(yaml.UnmarshalStrict([]byte(read(l, dir+"kustomization.yaml")), &kustomization))
	if tag := kustomization.Images[0].NewTag; tag != version.Bundle {
		l.Errorf("the image's tag is %s", tag)
	}
	decoder := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	for _, file := range kustomization.Resources {
		for document := range strings.SplitSeq(read(l, dir+file), "\n---\n") {
			object, _, err := decoder.Decode([]byte(document), nil, nil)
			l.Must(err)
			switch object := object.(type) {
			case *corev1.ConfigMap:
				corefile = object.Data["Corefile"]
			case *appsv1.Deployment:
				deployment = object
			}
		}
	}
	return corefile, deployment
}

func TestKubernetesDelegatesATeamsZone(t *testing.T) {
	l := newLab(t)
	page := read(l, lab.Checkout()+"/docs/kubernetes.md")
	l.Write("delegations", strings.Replace(fenced(page, "zone")[0], "10.96.0.53", "#3", 1))
	l.Serve(lab.Child(false, "team.cluster.local."))
	l.CoreDNS(confine(l, fenced(page, "corefile")[0]))
	l.Client(20).Await("web.default.svc.cluster.local.", "/A/10.96.0.80")
	l.Client(20).Expect("www.team.cluster.local.", lab.Found)
}

func TestKubernetesManifests(t *testing.T) {
	l := newLab(t)
	corefile, deployment := decodeManifests(l)
	parent := lab.Parent(true, "only DELEG server-ipv4=#3\n%DS(only.p.)")
	l.Serve(lab.Root(true), parent, lab.Child(true, "only.p."))
	// The upstream: a resolver that takes DELEG for an unknown type, as it speaks another dialect.
	l.CoreDNS(lab.Block(".", 10, "delegresolve {\nhints hints\nport %PORT\nallow_servers #0/24\ndnssec off\nideleg off\ndialect draft-02\n}"))
	l.SetHook(2, lab.StripDE)
	l.Client(10).Expect("www.only.p.", "NXDOMAIN")

	// Only what ties the Corefile to a pod is changed: addresses, the API server and the root's key.
	l.CoreDNS(strings.NewReplacer(
		".:53 {", ".:%PORT {\nbind #20", " :8", " #20:8", " :9", " #20:9", "lameduck 5s", "lameduck 1ms", "ttl 30", "ttl 30\nendpoint "+standInAPI(l),
		"/etc/resolv.conf", "#10:%PORT\nport %PORT\nallow_servers #0/24\ntrust_anchor %KEY(.).key",
	).Replace(corefile))
	container := deployment.Spec.Template.Spec.Containers[0]
	for _, probe := range []*corev1.Probe{container.LivenessProbe, container.ReadinessProbe} {
		l.Eventually(probe.HTTPGet.Path, func() bool {
			status, _ := l.Get("#20:" + probe.HTTPGet.Port.String() + probe.HTTPGet.Path)
			return status == http.StatusOK
		})
	}
	c := l.Client(20)
	c.Expect("web.default.svc.cluster.local.", "/A/10.96.0.80")
	c.Expect("www.only.p.default.svc.cluster.local.", "NXDOMAIN")
	c.Expect("www.only.p.", lab.Found, "+ad")
}
