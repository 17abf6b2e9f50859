package audit

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func TestExplainSaysWhoDidWhatAndHowItEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		log, put := open(t, dir), samplePut(t)
		time.Sleep(2 * time.Millisecond)
		log.Client(put)
		log.Client(&Request{Type: Get, Operation: "ListObjects", Bucket: "b", Result: Denied, Error: "AccessDenied", Source: netip.IPv6Loopback()})
		log.Client(&Request{Type: Put, Operation: "rename", Mount: "/mnt", UID: 1000, Bucket: "b", Key: "new", From: "b/old"})
		log.Admin(AdminRequest{Method: "POST", Path: "/api/v1/reload", Status: 400, User: "local"})
		log.ILM(ILMEvent{Type: ILMDelete, Bucket: "b", Key: "k", Rule: "old", Version: &record.Summary{Size: 3, Written: 255}})
		must(t, log.Close())
		all := entries(t, dir, FileName)
		for i, want := range []string{
			"the appliance started for the first time",
			"root of main at 10.0.0.1: PutObject photos/a.jpg (1024 bytes): done in 2ms",
			"anonymous at ::1: ListObjects b: denied with AccessDenied",
			"uid 1000 at /mnt: rename b/new from b/old: done",
			"local: POST /api/v1/reload: rejected (400)",
			`the rule "old" deleted b/k version 00000000000000ff (3 bytes)`,
			"the appliance stopped",
		} {
			if got := all[i].Explain(); got != want {
				t.Errorf("got  %s\nwant %s", got, want)
			}
		}
	})
}

func TestSumGroupsAndMeasures(t *testing.T) {
	events := []Entry{
		{"ATYP": "SYSU", "ATIM": "0"},
		{"ATYP": "SPUT", "ATIM": "0", "RSLT": "SUCS", "S3BK": "a", "TIME": "30"},
		{"ATYP": "SPUT", "ATIM": "0", "RSLT": "DENY", "S3BK": "a", "S3KY": "k", "TIME": "10", "CSIZ": "5"},
		{"ATYP": "SPUT", "ATIM": "3600000000", "RSLT": "SUCS", "S3BK": "b", "S3KY": "k", "TIME": "50", "CSIZ": "9"},
		{"ATYP": "IDEL", "ATIM": "0", "RSLT": "SUCS", "PATH": "b/k", "CSIZ": "9"},
	}
	for _, test := range []struct {
		sum  Sum
		want []string
	}{
		{Sum{Largest: 2}, []string{"IDEL: 1 0-0 0 []", "SPUT: 3 10-50 30 [50 30]"}},
		{Sum{Sizes: true, Largest: 1}, []string{"IDEL: 1 9-9 9 [9]", "SPUT: 3 5-9 7 [9]"}},
		{Sum{ByBucket: true}, []string{"IDEL b: 1 0-0 0 []", "SPUT a: 2 10-30 20 []", "SPUT b: 1 50-50 50 []"}},
		{Sum{ByTarget: true}, []string{"IDEL object: 1 0-0 0 []", "SPUT bucket: 1 30-30 30 []", "SPUT object: 2 10-50 30 []"}},
		{Sum{ByResult: true}, []string{"IDEL SUCS: 1 0-0 0 []", "SPUT DENY: 1 10-10 10 []", "SPUT SUCS: 2 30-50 40 []"}},
		{Sum{Period: time.Hour}, []string{
			"1970-01-01T00:00:00Z IDEL: 1 0-0 0 []", "1970-01-01T00:00:00Z SPUT: 2 10-30 20 []", "1970-01-01T01:00:00Z SPUT: 1 50-50 50 []",
		}},
	} {
		for _, e := range events {
			must(t, test.sum.Add(e))
		}
		var got []string
		for _, g := range test.sum.Groups() {
			got = append(got, fmt.Sprintf("%s: %d %d-%d %v [%s]", g.Name, g.Count, g.Min, g.Max, g.Mean, column(g.Largest, test.sum.Code())))
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("got  %q\nwant %q", got, test.want)
		}
	}
}
