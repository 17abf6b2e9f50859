package identity

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/wire"
)

func TestAGroupCanDenyAssumingARole(t *testing.T) {
	const readers = "arn:aws:iam::1:group/readers"
	for elements, want := range map[string]error{
		`"Action":"sts:AssumeRole","Resource":"*"`:                                           fault.Denied,
		`"Action":"sts:*","Resource":"arn:aws:iam::1:role/read*"`:                            fault.Denied,
		`"Action":"sts:*","NotResource":"arn:aws:iam::1:role/admins"`:                        fault.Denied,
		`"Action":"sts:*","NotResource":"arn:aws:iam::1:role/readers"`:                       nil,
		`"Action":"sts:AssumeRole","Resource":"arn:aws:iam::1:role/admins"`:                  nil,
		`"Action":"sts:TagSession","Resource":"*"`:                                           nil,
		`"Action":"sts:*","Resource":"*","Condition":{"StringEquals":{"aws:username":"bo"}}`: nil,
	} {
		t.Run(elements, func(t *testing.T) {
			f := newFixture(t)
			f.main.Groups[1].Policy = `{"Statement":{"Effect":"Deny",` + elements + `}}`
			f.reload()
			f.assume("ALICE", Terms{Role: readers}, want)
		})
	}
}

func TestASessionKeepsItsNameAndTimeOfIssue(t *testing.T) {
	f := newFixture(t)
	terms, issued := Terms{Role: "arn:aws:iam::1:group/admins", Name: "nightly"}, f.clock()
	session := f.assume("ROOT", terms, nil)
	f.wait(time.Minute)
	if p := f.lookUp(session.Access, session.Token, nil).Principal; !p.Issued.Equal(issued) || !strings.HasSuffix(p.ID(), ":nightly") {
		t.Errorf("the session %s was issued at %v", p.ID(), p.Issued)
	}
	terms.Name = strings.Repeat("n", maxSessionName+1)
	f.assume("ROOT", terms, fault.InvalidArgument)
}

func TestATokenOfTheFirstFormatOpens(t *testing.T) {
	f := newFixture(t)
	k, expires := f.Current().keys["ALICE"], f.clock().Add(time.Hour)
	plain := wire.AppendInt([]byte{1}, expires.Unix())
	for _, field := range []string{"1", "ALICE", "", k.proof(k.principal), "", "", "secret"} {
		plain = wire.AppendBytes(plain, field)
	}
	aead, err := f.sealKey.Load().cipher("ASIA")
	f.want(err, nil)
	c := f.lookUp("ASIA", base64.RawURLEncoding.EncodeToString(aead.Seal(nil, nil, plain, nil)), nil)
	if c.Secret != "secret" || !c.Principal.Issued.Equal(expires.Add(-MaxSession)) {
		t.Errorf("the credential is %+v", c)
	}
}
