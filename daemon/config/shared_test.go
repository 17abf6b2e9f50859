package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func loadText(t *testing.T, text string) *Config {
	t.Helper()
	file := filepath.Join(t.TempDir(), "basalt.toml")
	for name, content := range map[string]string{file: text, filepath.Join(filepath.Dir(file), "secret"): "from \"a\" file\n"} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c, err := Load(file)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

const secondNode = `
[grid]
node = "n2"
listen = "10.0.0.2:9400"
[pool]
drives = ["d1"]
[s3]
listen = "10.0.0.2:9000"
[[mount]]
path = "mnt"
tenant = "main"
`

const firstNode = `
[grid]
node = "n1"
listen = "10.0.0.1:9400"
[pool]
drives = ["d1", "d2"]
compression = "small"
rebuild_after = "1h30m"
scrub_every = "0"
[encryption]
always = true
[s3]
domains = ["S3.example.com"]
trusted_proxies = ["10.1.0.0/16", "::1"]
[[tenant]]
name = "main"
id = "10000000000000000001"
access_key = "KEY"
secret_key_file = "secret"
allow_select = false
bucket_quotas = {"a.b.c" = "1.5GB"}
[[tenant.user]]
name = "alice"
[[tenant.user.key]]
access_key = "ALICE"
secret_key = "secret"
expires = 2040-01-31T00:00:00Z
[tenant.ldap]
url = "ldaps://ldap.example.com"
user_base = "ou=people"
group_base = "ou=groups"
[ilm]
day = "1.5s"
[[ilm.rule]]
name = "small"
max_size = "0"
tags = {kind = "log"}
placement = [{code = "4+2"}, {after_days = 30, delete = true}]
`

func TestANodeTakesTheGridsKeysAndKeepsItsOwn(t *testing.T) {
	first, second := loadText(t, firstNode), loadText(t, secondNode)
	stored, err := first.Shared()
	if err != nil {
		t.Fatal(err)
	}
	merged, err := second.WithShared(stored)
	if err != nil {
		t.Fatalf("%v in\n%s", err, stored)
	}
	if differences := merged.SharedDifferences(first); differences != nil {
		t.Errorf("these keys have changed on the way: %v", differences)
	}
	got, want := merged.Settings(), first.Settings()
	if !reflect.DeepEqual(got, want) || got.Identities.Tenants[0].Keys[0].Secret != `from "a" file` {
		t.Errorf("the settings are\n%+v\nand should be\n%+v", got, want)
	}
	if merged.S3.Listen != "10.0.0.2:9000" || merged.Grid.Node != "n2" || merged.Encryption.KeyFile != second.Encryption.KeyFile {
		t.Errorf("the node has lost its own keys: %+v", merged)
	}
	differing := "encryption.always ilm.day ilm.rule pool.compression pool.rebuild_after pool.scrub_every s3.domains s3.trusted_proxies tenant"
	if got := strings.Join(second.SharedDifferences(first), " "); got != differing {
		t.Errorf("the files differ in %s", got)
	}
}

func TestAKeyOfANewerReleaseIsNotPassedOver(t *testing.T) {
	if _, err := loadText(t, secondNode).WithShared([]byte("[ilm]\nnovelty = 1\n")); err == nil || !strings.Contains(err.Error(), "ilm.novelty") {
		t.Errorf("got %v", err)
	}
}
