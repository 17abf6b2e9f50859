package config

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const smallest = "[pool]\ndrives = [\"d1\", \"d2\", \"d3\"]\n"

const oneTenant = `[[tenant]]
name = "main"
id = "27233906934684427525"
access_key = "MAINROOTKEY"
secret_key = "sésame-ouvre-toi"
`

func write(t *testing.T, folder, name, text string) string {
	t.Helper()
	path := filepath.Join(folder, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t *testing.T, folder, text string) *Config {
	t.Helper()
	config, err := Load(write(t, folder, "basalt.toml", text))
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func refused(t *testing.T, folder, text, want string) {
	t.Helper()
	_, err := Load(write(t, folder, "basalt.toml", text))
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%s\ngave: %v\nwant: %s", text, err, want)
	}
}

func TestAbsentKeysHaveTheirDefaultsAndPathsStartAtTheFile(t *testing.T) {
	folder := t.TempDir()
	c := load(t, folder, smallest+oneTenant+"[[mount]]\npath = 'mnt'\ntenant = 'main'\nuid = 0\n")
	got := []any{c.StateDir, c.Pool.Drives[0], c.Pool.Parity, c.Pool.Memory, c.Pool.RebuildAfter, c.S3.Listen,
		c.Tenants[0].AllowSelect, *c.Mounts[0].UID, c.Mounts[0].GID == nil, c.Audit.Dir}
	want := []any{Path(folder + "/state"), Path(folder + "/d1"), 2, Size(512 << 20), Duration(15 * time.Minute),
		Address("127.0.0.1:9000"), true, uint32(0), true, Path("")}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"":                                           "basalt.toml: pool.drives: is required",
		smallest + "pariti = 1":                      `basalt.toml:3: unknown key "pool.pariti"; the nearest known key is "pool.parity"`,
		smallest + "Parity = 1":                      `:3: unknown key "pool.Parity"; the nearest known key is "pool.parity"`,
		smallest + "state_dir = 'x'":                 `:3: unknown key "pool.state_dir"; the nearest known key is "state_dir", in another section`,
		smallest + "[s4]":                            `:3: unknown key "s4"; the nearest known key is "s3"`,
		smallest + "parity = '1'":                    ":3: pool.parity: needs a whole number, not text in quotes",
		smallest + "parity = -1":                     ":3: pool.parity: can't be negative",
		smallest + "parity = 3":                      ":3: pool.parity: 3 needs at least 4 drives",
		smallest + "memory = '4G'":                   `:3: pool.memory: "4G" is not a size`,
		smallest + "memory = 4GiB":                   "sizes and durations go in quotes",
		smallest + "memory = “4GiB”":                 "typographic quotes",
		smallest + "rebuild_after = 15":              `:3: pool.rebuild_after: "15" is not a duration`,
		smallest + "io = 'fast'":                     `:3: pool.io: "fast" is not one of "auto", "uring", "sync"`,
		smallest + "io = 'sync'\nio = 'sync'":        "basalt.toml:4: ",
		smallest + "# caf\xe9":                       "basalt.toml:3: is not UTF-8",
		smallest + "[mount]\npath = 'm'":             ":3: mount: there can be several, so write [[mount]]",
		smallest + "[s3]\nlisten = '9000'":           `:4: s3.listen: "9000" is not a host and port`,
		smallest + "[admin]\nlisten = ':1'":          ":3: admin.token: is required",
		smallest + "[encryption]\nalways = true":     ":4: encryption.always: needs key_file too",
		"[pool]\ndrives = [\n'a',\n'b',\n'./a']":     ":5: pool.drives: ",
		smallest + oneTenant + oneTenant:             `:9: tenant.name: "main" is used already, on line 4`,
		smallest + "[[mount]]\npath='m'\ntenant='x'": `:5: mount.tenant: no [[tenant]] is named "x"`,

		smallest + oneTenant + "[[tenant.user]]\nname = 'a'\n[[tenant.user]]\nnome = 'b'":                               `:11: unknown key "tenant.user.nome"`,
		smallest + oneTenant + "user = [\n{name = 'a'},\n{nome = 'b'}]":                                                 `:10: unknown key "tenant.user.nome"`,
		smallest + oneTenant + "[[tenant.user]]\nname = 'a'\naccess_key = 'MAINROOTKEY'\nsecret_key = 'another-secret'": `:10: tenant.user.access_key: "MAINROOTKEY" is used already, on line 6`,
	} {
		refused(t, t.TempDir(), text, want)
	}
}

func TestAFileMeansTheSameHoweverItWasSaved(t *testing.T) {
	folder, text := t.TempDir(), smallest+oneTenant
	want := load(t, folder, text)
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	saved := []string{"\uFEFF" + text, windows, strings.ReplaceAll(text, "\n", "\r"), strings.TrimSpace(text)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, err := unicode.UTF16(order, mark).NewEncoder().String(windows)
			if err != nil {
				t.Fatal(err)
			}
			saved = append(saved, wide)
		}
	}
	for _, text := range saved {
		if got := load(t, folder, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q was read as %+v", text, got)
		}
	}
}

func TestSecretsComeFromFilesAndAreNeverShown(t *testing.T) {
	folder := t.TempDir()
	write(t, folder, "token", "\uFEFFopen-sesame-please\r\n")
	c := load(t, folder, smallest+oneTenant+"[admin]\ntoken_file = 'token'")
	if string(c.Admin.Token) != "open-sesame-please" {
		t.Errorf("the token is %q", string(c.Admin.Token))
	}
	var shown bytes.Buffer
	fmt.Fprintf(&shown, "%v %+v %#v %s %q", c, c, c, c.Admin.Token, c.Admin.Token)
	slog.New(slog.NewTextHandler(&shown, nil)).Info("", "token", c.Admin.Token, "all", c)
	if err := json.NewEncoder(&shown).Encode(c); err != nil {
		t.Fatal(err)
	}
	for _, broken := range []string{`token = "open-sesame`, `token = open-sesame`, `tokem = "open-sesame"`, `token = ["open-sesame"]`} {
		_, err := Load(write(t, folder, "basalt.toml", smallest+"[admin]\n"+broken))
		fmt.Fprint(&shown, err.Error())
	}
	if text := shown.String(); strings.Contains(text, "sesame") || strings.Contains(text, "ouvre") {
		t.Errorf("a secret shows in %s", text)
	}
	refused(t, folder, smallest+"[admin]\ntoken = 'x'\ntoken_file = 'token'", ":5: admin.token_file: can't be used together with token")
	refused(t, folder, smallest+"[admin]\ntoken_file = 'absent'", "absent: no such file")
	refused(t, folder, smallest+"[admin]\ntoken_file = '/dev/zero'", "larger than the limit of 16 MiB")
}

func TestNothingMayLieUnderOurOwnMount(t *testing.T) {
	folder := t.TempDir()
	if err := os.Symlink("mnt/bucket", folder+"/link"); err != nil {
		t.Fatal(err)
	}
	mounted := smallest + oneTenant + "[[mount]]\ntenant = 'main'\npath = 'mnt'\n"
	for _, text := range []string{
		"state_dir = 'mnt'\n" + mounted,
		"state_dir = 'link/state'\n" + mounted,
		strings.Replace(mounted, "d3", "mnt/b/*.img", 1),
		mounted + "[audit]\ndir = 'x/../mnt/audit'",
		mounted + "[admin]\ntoken_file = 'mnt/token'",
		mounted + "[[mount]]\ntenant = 'main'\npath = 'mnt/inner'",
	} {
		refused(t, folder, text, "is under the mount")
	}
	refused(t, folder, strings.Replace(mounted, "'mnt'", "'.'", 1), "would hide this configuration file")
	if c := load(t, folder, "state_dir = 'mnt2'\n"+mounted); !c.UnderMount(folder+"/link/x") || c.UnderMount(folder+"/mnt2") {
		t.Error("UnderMount is wrong")
	}
}

func TestGlobsMatchEachDriveOnce(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "pool [1]")
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"a1", "a2", "c1"} {
		write(t, folder, name, "")
	}
	if err := os.Symlink("a1", folder+"/a3"); err != nil {
		t.Fatal(err)
	}
	drives, err := load(t, folder, "[pool]\ndrives = ['a*', 'new']\n[[pool.class]]\nname = 'cold'\ndrives = ['c?']").Drives()
	want := []Drive{{folder + "/a1", "standard"}, {folder + "/a2", "standard"}, {folder + "/new", "standard"}, {folder + "/c1", "cold"}}
	if err != nil || !slices.Equal(drives, want) {
		t.Errorf("got %v, %v", drives, err)
	}
}

func TestSizesAndDurationsAreExact(t *testing.T) {
	for text, want := range map[string]Size{
		"4GiB": 4 << 30, "4 GB": 4e9, "1.5 tib": 3 << 39, "0.1kB": 100, "512": 512, "7B": 7,
		"": -1, "4G": -1, "1,5GB": -1, "-1MiB": -1, "9999999PiB": -1, "1e3B": -1,
	} {
		if got := Size(-1); (got.UnmarshalText([]byte(text)) == nil) != (want >= 0) || got != want {
			t.Errorf("%q is %d, want %d", text, got, want)
		}
	}
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "30d": 720 * time.Hour, "1h 30m": 90 * time.Minute, "1.5ms": 1500 * time.Microsecond, "0": 0,
		"": -1, "5": -1, "1M": -1, "5min": -1, "-1s": -1, "999y": -1,
	} {
		if got := Duration(-1); (got.UnmarshalText([]byte(text)) == nil) != (want >= 0) || got != Duration(want) {
			t.Errorf("%q is %v, want %v", text, got, want)
		}
	}
}

func TestAReloadKnowsWhichKeysNeedARestart(t *testing.T) {
	folder := t.TempDir()
	old := load(t, folder, smallest)
	next := load(t, folder, smallest+"memory = '1GiB'\n[s3]\nlisten = ':1'\n[log]\nlevel = 'debug'\n"+oneTenant)
	if got := old.NeedRestart(next); !slices.Equal(got, []string{"pool.memory", "s3.listen"}) {
		t.Errorf("got %v", got)
	}
}

func TestTheStateDirectoryIsFoundInAFileThatIsWrongFurtherDown(t *testing.T) {
	folder := t.TempDir()
	for text, want := range map[string]string{
		"state_dir = 'a'\n[pool]\ndrives = [\"d1":            "a",
		"hook = [\n[1]]\nstate_dir = 'b'\n [[ 'mount' ]]\n?": "b",
		"[pool]\nstate_dir = 'c'\n?":                         "state",
		"state_dir = 'd'":                                    "d",
	} {
		if got, err := StateDir(write(t, folder, "basalt.toml", text)); got != filepath.Join(folder, want) || err != nil {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
	if got, err := StateDir(write(t, folder, "basalt.toml", "state_dir = 'a\n[pool]")); err == nil {
		t.Errorf("a broken state_dir gave %q", got)
	}
}
