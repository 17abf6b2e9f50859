package trust

import (
	"testing"
	"time"
)

func TestACertificateIsRenewedForTheSameKeyWhateverTheClockHasDone(t *testing.T) {
	id, now := must(NewGrid("p", "n1")), time.Now()
	credential := must(NewCredential(id, 0, func() time.Time { return now }))
	const day = 24 * time.Hour
	for _, step := range []struct {
		by      time.Duration
		renewed bool
	}{{29 * day, false}, {2 * day, true}, {0, false}, {4000 * day, true}, {-15000 * day, true}} {
		before := must(credential.Current()).Leaf
		now = now.Add(step.by)
		leaf := must(credential.Current()).Leaf
		holder := must(id.Authority.Verify(leaf))
		if leaf.Equal(before) == step.renewed || CheckExpiry(leaf, now.Add(59*day)) != nil || CheckExpiry(leaf, now.Add(91*day)) == nil {
			t.Errorf("after %v it lasts until %v, and before until %v", step.by, leaf.NotAfter, before.NotAfter)
		}
		if err := (Roster{{Name: "n1", Key: id.KeyFingerprint()}}).Admit(holder); err != nil {
			t.Error(err)
		}
	}
}

func TestTheAuthoritysKeyMakesNobodyAMember(t *testing.T) {
	member := must(NewGrid("p", "n1"))
	former := must(member.NewNode("n2"))
	renamed := *former
	renamed.Certificate = must(former.Issue(must(former.Key.Request()), "n1", RoleNode))
	for _, id := range []*Identity{former, &renamed, must(former.NewNode("n1"))} {
		if holder := must(member.Authority.Verify(must(id.TLS()).Leaf)); (Roster{{Name: "n1", Key: member.KeyFingerprint()}}).Admit(holder) == nil {
			t.Errorf("%+v is admitted", holder)
		}
	}
}
