package access_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/appliance/auth/identity/ldaptest"
	"github.com/basaltstore/basalt/test/harness"
)

// manual is the appliance and the shell in which docs/access.md is followed.
type manual struct {
	*harness.Daemon
	t         *testing.T
	functions string // those that earlier examples defined
}

func (m *manual) write(name, text string) {
	harness.Must(m.t, os.WriteFile(filepath.Join(m.Dir, name), []byte(text), 0o600))
}

func (m *manual) run(transcript string) {
	script, want := m.functions, ""
	for line := range strings.Lines(transcript) {
		command, typed := strings.CutPrefix(line, "$ ")
		if !typed {
			want += line
			continue
		}
		if script += command; strings.Contains(command, "() {") {
			m.functions += command
		}
	}
	env := []string{"S3=" + m.URL, "S3_TLS=" + m.TLSURL, "BASALT_CONFIG=" + m.Config, "BASALT=" + harness.Binary(), "no_proxy=*"}
	got := harness.Exec(m.t, m.Dir, env, "bash", "-c", "exec 2>&1; basalt() { \"$BASALT\" \"$@\"; }\n"+script).Stdout
	if got != want {
		m.t.Fatalf("the example\n%s\nprints\n%s", transcript, got)
	}
}

func TestTheManualsExamples(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile("../../docs/access.md")
	harness.Must(t, err)
	directory := ldaptest.Start(t)
	directory.AddUser("dana", "danas-password")
	directory.AddGroup("staff", "dana")
	m := &manual{Daemon: harness.Start(t, harness.Options{TLS: true}), t: t}
	m.write("ldap-ca.pem", string(directory.CA))
	m.write("ldap-password", ldaptest.AdminPassword)
	for _, a := range []harness.Account{harness.MainAccount(), harness.OtherAccount(), {Name: "report", AccessKey: "REPORTKEY", SecretKey: "report-secret"}} {
		m.write(a.Name+".cfg", fmt.Sprintf("[default]\naccess_key = %s\nsecret_key = %s\nhost_base = %s\nhost_bucket = %[3]s\n"+
			"use_https = False\nbucket_location = us-east-1\n", a.AccessKey, a.SecretKey, strings.TrimPrefix(m.URL, "http://")))
	}

	pieces, transcripts := strings.Split(string(text), "```"), 0
	for i := 1; i < len(pieces); i += 2 {
		switch language, block, _ := strings.Cut(pieces[i], "\n"); language {
		case "toml":
			m.Options.Extra = strings.ReplaceAll(block, "ldaps://ldap.example.com", directory.TLSURL)
			if m.Reload(); strings.Contains(block, "[audit]") {
				m.Restart()
			}
		case "json":
			m.write(regexp.MustCompile(`\w+\.json`).FindString(pieces[i-1]), block)
		case "console":
			m.run(block)
			transcripts++
		default:
			t.Errorf("a block of %q isn't run", language)
		}
	}
	if transcripts == 0 {
		t.Error("the manual has no example")
	}
}
