package test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/coredns-deleg/coredns-deleg/test/internal/lab"
)

func delegctl(l *lab.Lab, args, stdin string, wantStatus int, wants ...string) string {
	l.Helper()
	cmd := l.Command("delegctl " + args)
	cmd.Stdin = strings.NewReader(stdin)
	out, _ := cmd.CombinedOutput()
	if contains(l, string(out), wants...); cmd.ProcessState.ExitCode() != wantStatus {
		l.Errorf("delegctl %s exited with %d:\n%s", args, cmd.ProcessState.ExitCode(), out)
	}
	return string(out)
}

func TestDelegctlOnFiles(t *testing.T) {
	const zone = "@ SOA ns h 1 1 1 1 1\na DELEG server-name=ns.test.\n"
	l := newLab(t)
	for _, command := range []string{"keygen", "sign", "check", "convert", "query", "trace"} {
		delegctl(l, command+" --help", "", 0, "Usage: delegctl "+command, "Flags:")
		delegctl(l, command, "", 2, "Usage:")
	}
	delegctl(l, "-version", "", 0, "coredns-deleg")
	delegctl(l, "check -origin p -", zone, 0, "<stdin>:2: warning: a.p. has DELEG but no NS", "; keep NS")
	delegctl(l, "check - -origin p -json", zone+"b DELEG server-name=b\n", 1, `"line": 3`, `"severity": "error"`)
	delegctl(l, "check -origin p -", zone+"b A \"\x1b[2J\"\n", 1, "<stdin>:3: error", "!\x1b")
	delegctl(l, "check -origin p absent", "", 1, "no such file")
	delegctl(l, "convert -origin p -to ns -", zone, 0, "a.p.\t3600\tIN\tNS\tns.test.\n")
	delegctl(l, "keygen -algorithm DSA p", "", 2, "unknown algorithm")
	delegctl(l, "keygen p", "", 0, "p. IN DS ", "\nds=", "Kp.+013+")
	delegctl(l, "keygen -keyref k.op", "", 0, "k.op. IN DNSKEY 2 3 13", "dnskeyref=k.op.")
	key := strings.TrimSpace(l.Run("delegctl keygen -adt=false -dir keys p"))
	delegctl(l, "sign -origin p -key "+key+" -", zone, 0, "\tRRSIG\tDELEG 13", "no DNSKEY with the ADT flag", "delegctl keygen", "p. IN DS ")
	delegctl(l, "sign -generic -origin p -key "+key+" %KEY(p.) -", zone, 0, "\tRRSIG\tTYPE61440 13", "NSEC TYPE61440", "!\tDELEG", "!ADT")
	delegctl(l, "sign -origin p -key "+key+" -", "@ SOA ns h 1 1 1 1 1\n@ DELEG \\# 0", 1, "<stdin>:2: DELEG stands at the apex", "!RRSIG")
}

func TestDelegctlOnTheNetwork(t *testing.T) {
	l := newLab(t)
	l.Serve(lab.Root(true), lab.Parent(true, "c DELEG include-delegparam=first.op.\n%DS(c.p.)\ndead._deleg IDELEG 0 dead.op."),
		lab.Operator(true, operatorText+"_dns.dead SVCB 1 x ipv4hint=#8"), lab.Child(true, "c.p."))
	delegctl(l, "query @#2:%PORT www.c.p +de +dnssec", "", 0, "flags: qr rd do de", "c.p.\t3600\tIN\tDELEG\tinclude-delegparam=first.op.", "RRSIG NSEC DELEG")
	delegctl(l, "query www.c.p mx @#2:%PORT +tcp", "", 0, "NXDOMAIN", "34 (New Delegation Only)", "over tcp")
	delegctl(l, "query -json @#2:%PORT dead._deleg.p IDELEG", "", 0, `"data": "0 dead.op."`)
	delegctl(l, "query @#8:%PORT p", "", 1, "refused")

	const trace = "trace -hints hints -trust-anchor %KEY(.).key -port %PORT "
	delegctl(l, trace+"www.c.p", "", 0, "─ p.  [NS, secure,", "└─ c.p.  [DELEG, secure,", "├─ include third.op.", l.Expand("www.c.p. A @#3:%PORT (udp): NOERROR"), "192.0.2.80")
	delegctl(l, trace+"www.dead.p", "", 1, "dead.p.  [IDELEG, insecure,", "alias _dns.dead.op.", "FAILED: connection refused", "extended error 22")
	delegctl(l, "trace -hints hints -port %PORT www.c.p", "", 1, "extended error 9", "give -trust-anchor or -no-dnssec")
	var result struct {
		DNSSEC string
		Steps  []struct{ Kind, Name, Mechanism string }
	}
	l.Must(json.Unmarshal([]byte(delegctl(l, trace+"-json www.c.p", "", 0)), &result))
	if end := result.Steps[len(result.Steps)-1]; result.DNSSEC != "secure" || end.Name != "c.p." || end.Mechanism != "deleg" {
		t.Errorf("got %+v", result)
	}
}
