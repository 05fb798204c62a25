package idelegauth

import (
	"cmp"
	"context"
	"slices"

	"github.com/coredns/coredns/plugin"
	"github.com/coredns/coredns/plugin/pkg/nonwriter"
	"github.com/miekg/dns"

	"github.com/coredns-deleg/coredns-deleg/deleg"
	engine "github.com/coredns-deleg/coredns-deleg/idelegauth"
	"github.com/coredns-deleg/coredns-deleg/internal/dnsname"
	"github.com/coredns-deleg/coredns-deleg/plugin/internal/host"
)

type handler struct {
	next  plugin.Handler
	zones *zoneSet
}

func (h *handler) Name() string { return pluginName }

// Ready implements ready.Readiness.
func (h *handler) Ready() bool {
	for _, z := range h.zones.all() {
		if z.Zone != nil && !z.Ready() && (!h.zones.refresh(context.Background(), z) || !z.Ready()) {
			return false
		}
	}
	return true
}

func (h *handler) ServeDNS(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	question := r.Question[0]
	z := h.zones.choose(dnsname.Lower(question.Name), r)
	switch {
	case z == nil || z.Zone == nil || question.Qclass != dns.ClassINET && question.Qclass != dns.ClassANY:
		return h.pass(ctx, w, r)
	case r.Opcode != dns.OpcodeQuery && z.mirror != nil:
		return h.serveChange(ctx, w, r, z)
	case r.Opcode != dns.OpcodeQuery, question.Qtype == dns.TypeAXFR, question.Qtype == dns.TypeIXFR:
		if h.next == nil || z.stanza.file != "" && (h.zones.notifier == nil || r.Opcode != dns.OpcodeQuery) {
			return dns.RcodeRefused, nil
		}
		return h.pass(ctx, w, r)
	case !z.Ready() && !h.zones.refresh(ctx, z): // the backend may just have got its first copy
		return h.pass(ctx, w, r)
	}
	if z.stanza.delegations != "" {
		return h.serveOverlay(ctx, w, r, z)
	}
	if m := z.Answer(engine.Request{Msg: r, Limit: host.Limit(ctx, w, r)}); m != nil {
		return dns.RcodeSuccess, w.WriteMsg(m)
	}
	return h.pass(ctx, w, r)
}

func (h *handler) pass(ctx context.Context, w dns.ResponseWriter, r *dns.Msg) (int, error) {
	return plugin.NextOrFailure(pluginName, h.next, ctx, w, r)
}

// choose returns the zone that answers, which for some types at an apex is the parent.
func (s *zoneSet) choose(name string, r *dns.Msg) *zone {
	if parent := s.parentFor(name, r); parent != nil {
		return parent
	}
	z := s.closest(name)
	for _, b := range s.backends {
		if b.lookup == nil || z != nil && !b.isUnlisted {
			continue
		}
		if origin := b.lookup(name); origin != "" && s.all()[origin] == nil {
			if err := s.adopt(b, origin); err != nil {
				log.Error(err)
			}
			z = s.closest(name)
		}
	}
	return z
}

// parentFor returns the zone that has a cut at name, if the question is for the parent's side of
// it (deleg §5.2.1.1, §5.2.2.2).
func (s *zoneSet) parentFor(name string, r *dns.Msg) *zone {
	qtype := r.Question[0].Qtype
	if !deleg.IANA.IsParentSide(qtype) && !deleg.Draft02.IsParentSide(qtype) || r.Opcode != dns.OpcodeQuery {
		return nil
	}
	parent := s.closest(dnsname.Parent(name))
	if parent == nil || parent.Zone == nil || !parent.stanza.config.Dialect.IsParentSide(qtype) {
		return nil
	}
	if cut, hasNS, ok := parent.Cut(name); ok && cut == name && (qtype == dns.TypeDS || deleg.DE(r) || !hasNS) {
		return parent
	}
	return nil
}

func (h *handler) serveOverlay(ctx context.Context, w dns.ResponseWriter, r *dns.Msg, z *zone) (int, error) {
	request := engine.Request{Msg: r, Limit: host.Limit(ctx, w, r), SOA: func() *dns.SOA { return h.backendSOA(ctx, w, z.Origin()) }}
	if m := z.Answer(request); m != nil {
		return dns.RcodeSuccess, w.WriteMsg(m)
	}
	return h.pass(ctx, &editor{w, func(backend *dns.Msg) *dns.Msg { return cmp.Or(z.Amend(request, backend), backend) }}, r)
}

// backendSOA also takes one from the authority section, where backends without a real zone put it.
func (h *handler) backendSOA(ctx context.Context, w dns.ResponseWriter, origin string) *dns.SOA {
	recorder := nonwriter.New(w)
	if _, err := h.pass(ctx, recorder, new(dns.Msg).SetQuestion(origin, dns.TypeSOA)); err != nil || recorder.Msg == nil {
		return nil
	}
	for _, rr := range slices.Concat(recorder.Msg.Answer, recorder.Msg.Ns) {
		if soa, ok := rr.(*dns.SOA); ok {
			return soa
		}
	}
	return nil
}

// An editor lets a function see, and replace, the next plugin's reply.
type editor struct {
	dns.ResponseWriter
	edit func(*dns.Msg) *dns.Msg
}

func (e *editor) WriteMsg(m *dns.Msg) error { return e.ResponseWriter.WriteMsg(e.edit(m)) }
