package audit

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

var resultWords = map[Result]string{
	Success: "done", Denied: "denied", NotFound: "not found", Throttled: "throttled", Rejected: "rejected", Failed: "failed",
}

var startWords = map[Result]string{
	Success: "after a clean stop", firstStart: "for the first time", afterCrash: "after a crash or a power cut",
}

// Explain says in one sentence what happened. The names in it may hold any bytes that a client chose.
func (e Entry) Explain() string {
	switch e.Type() {
	case Start:
		return strings.TrimSpace("the appliance started " + startWords[Result(e["RSLT"])])
	case Stop:
		return "the appliance stopped"
	case Lost:
		return e["NLST"] + " events were lost because the log couldn't be written"
	case Management:
		return fmt.Sprintf("%s%s: %s %s: %s (%s)", cmp.Or(e["MUUN"], "anonymous"), e.with(" at ", "MSIP"), e["MRMD"], e["MPAT"], e.outcome(), e["MRSC"])
	case RulesMet:
		return fmt.Sprintf("the rule %q placed %s%s", e["RULE"], e.subject(), e.with(" on ", "LOCS"))
	case ILMDelete:
		return fmt.Sprintf("the rule %q deleted %s", e["RULE"], e.subject())
	case Put, Get, Head, Delete, Update, Post:
		action := strings.TrimSpace(cmp.Or(e["OPER"], string(e.Type())) + " " + e.subject())
		return e.caller() + ": " + action + e.with(" from ", "FROM") + ": " + e.outcome()
	default:
		return "an event that Basalt doesn't write: " + e.outcome()
	}
}

func (e Entry) with(words, code string) string {
	if e[code] == "" {
		return ""
	}
	return words + e[code]
}

func (e Entry) caller() string {
	switch {
	case e["MNTP"] != "":
		return "uid " + e["MUID"] + " at " + e["MNTP"]
	case e["SUSR"] != "":
		name := strings.TrimPrefix(e["SUSR"], "urn:sgws:identity::"+e["S3AI"]+":")
		return name + e.with(" of ", "SACC") + e.with(" at ", "SAIP")
	default:
		return "anonymous" + e.with(" at ", "SAIP")
	}
}

func (e Entry) subject() string {
	subject := e.Path() + e.with(" version ", "VSID") + e.with(" delete marker ", "DMRK")
	if size, _ := e.Number("CSIZ"); size > 0 {
		subject += fmt.Sprintf(" (%d bytes)", size)
	}
	return subject
}

func (e Entry) outcome() string {
	outcome := cmp.Or(resultWords[Result(e["RSLT"])], e["RSLT"]) + e.with(" with ", "ERRC")
	if microseconds, ok := e.Number("TIME"); ok {
		outcome += " in " + (time.Duration(microseconds) * time.Microsecond).String()
	}
	return outcome
}
