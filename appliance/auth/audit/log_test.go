package audit

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string) *Log {
	t.Helper()
	log, err := Open(Options{Dir: dir, Node: 7})
	must(t, err)
	return log
}

// entries returns the events of a file, in which every line must be one.
func entries(t *testing.T, path ...string) (all []Entry) {
	t.Helper()
	file, err := os.Open(filepath.Join(path...))
	must(t, err)
	defer file.Close()
	skipped, err := Read(file, func(e Entry) error {
		all = append(all, e)
		return nil
	})
	if err != nil || skipped > 0 {
		t.Fatalf("%d lines are no events; error %v", skipped, err)
	}
	return all
}

func column(all []Entry, code string) string {
	var values []string
	for _, e := range all {
		values = append(values, e[code])
	}
	return strings.Join(strings.Fields(strings.Join(values, " ")), " ")
}

func samplePut(t testing.TB) *Request {
	set, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: "11111111111111111111", Name: "main"}}})
	must(t, err)
	tenant := set.TenantByName("main")
	return &Request{
		Type: Put, Operation: "PutObject", Started: time.Now(), Trace: 99, Principal: tenant.Root(), KeyHash: "hash",
		Source: netip.MustParseAddr("::ffff:10.0.0.1"), Owner: tenant, Bucket: "photos", Key: "a.jpg",
		Version: &record.Summary{Inode: 0xAB, Size: 1024, Null: true},
	}
}

func TestALineHasStorageGRIDsFormatAndReachesTheFileWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		log, request := open(t, dir), samplePut(t)
		defer log.Close()
		time.Sleep(1500 * time.Microsecond)
		log.Client(request)
		time.Sleep(time.Second)
		text, err := os.ReadFile(filepath.Join(dir, FileName))
		must(t, err)
		want := `2000-01-01T00:00:00.001500 [AUDT:[RSLT(FC32):SUCS][OPER(CSTR):"PutObject"][TIME(UI64):1500]` +
			`[SAIP(IPAD):"10.0.0.1"][S3AI(CSTR):"11111111111111111111"][SACC(CSTR):"main"][S3AK(CSTR):"hash"]` +
			`[SUSR(CSTR):"urn:sgws:identity::11111111111111111111:root"][SBAI(CSTR):"11111111111111111111"]` +
			`[SBAC(CSTR):"main"][S3BK(CSTR):"photos"][S3KY(CSTR):"a.jpg"][CBID(UI64):0x00000000000000AB][CSIZ(UI64):1024]` +
			`[AVER(UI32):10][ATIM(UI64):946684800001500][ATYP(FC32):SPUT][ANID(UI32):7][AMID(FC32):S3RQ][ATID(UI64):99]]` + "\n"
		if _, got, _ := strings.Cut(string(text), "\n"); got != want {
			t.Errorf("got  %swant %s", got, want)
		}
	})
}

func FuzzAnyKeyStaysOneValueOfOneLine(f *testing.F) {
	for _, key := range []string{"é/日本", "a\r\nb", `"][S3BK(CSTR):"other"]`, `ends in \`, "\x1b[2J\x00\x7f", "\xff\xc3", "\u202e\u2028", "[AUDT:"} {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		text := string(begin(nil, time.Now(), "").text("S3BK", "b").text("S3KY", key).end(time.Now(), Get, "S3RQ", 0, 0))
		if strings.ContainsAny(text[:len(text)-1], "\n\r\x1b\x00\x7f\u202e\u2028") {
			t.Errorf("the line has a control character: %q", text)
		}
		if e, ok := Parse(text); !ok || e["S3KY"] != key[:min(len(key), maxText)] || e["S3BK"] != "b" {
			t.Errorf("%q was read as %q", text, e)
		}
	})
}

func TestConcurrentEventsAreAllWrittenOnce(t *testing.T) {
	dir := t.TempDir()
	log := open(t, dir)
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			for i := range 300 {
				log.Client(&Request{Type: Get, Key: fmt.Sprint(w, "-", i)})
			}
		})
	}
	writers.Wait()
	must(t, log.Close())
	keys := strings.Fields(column(entries(t, dir, FileName), "S3KY"))
	slices.Sort(keys)
	if len(keys) != 2400 || len(slices.Compact(keys)) != 2400 {
		t.Errorf("the log has %d keys, or repeats one", len(keys))
	}
}

func TestAStartSaysHowTheRunBeforeEnded(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir).Close())
	must(t, open(t, dir).Close())
	must(t, os.WriteFile(filepath.Join(dir, runningName), nil, 0o600))
	must(t, open(t, dir).Close())
	all := entries(t, dir, FileName)
	if got := column(all, "ATYP") + " " + column(all, "RSLT"); got != "SYSU SYSD SYSU SYSD SYSU SYSD VRGN SUCS SUCS SUCS DSDN SUCS" {
		t.Error(got)
	}
}

func TestATornLineDoesNotSwallowTheNext(t *testing.T) {
	dir := t.TempDir()
	torn := time.Now().AddDate(0, 0, 1).UTC().Format(time.DateOnly) + `T00:00:00.000000 [AUDT:[S3KY(CSTR):"a`
	must(t, os.WriteFile(filepath.Join(dir, FileName), []byte(torn), 0o600))
	must(t, open(t, dir).Close())
	text, err := os.ReadFile(filepath.Join(dir, FileName))
	must(t, err)
	if e, ok := Parse(strings.Split(string(text), "\n")[1]); !ok || e.Type() != Start {
		t.Errorf("the log is %s", text)
	}
}

func TestEachDayHasItsFileWhichIsCompressedADayLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		var days atomic.Int64
		log, err := Open(Options{Dir: dir, Now: func() time.Time { return time.Now().AddDate(0, 0, int(days.Load())) }})
		must(t, err)
		time.Sleep(time.Second)
		for day, key := range []string{"first", "second", "third"} {
			days.Store(int64(day))
			log.Client(&Request{Type: Get, Key: key})
		}
		time.Sleep(2 * time.Second)
		must(t, log.Close())
		for name, want := range map[string]string{"2000-01-01.txt.gz": "first", "2000-01-02.txt": "second", FileName: "third"} {
			if got := column(entries(t, dir, name), "S3KY"); got != want {
				t.Errorf("%s has %q", name, got)
			}
		}
		if files, _ := os.ReadDir(dir); len(files) != 3 {
			t.Errorf("the folder has %v", files)
		}
	})
}

func TestALogThatIsMovedAwayIsBegunAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		log := open(t, dir)
		must(t, os.Rename(filepath.Join(dir, FileName), filepath.Join(dir, "moved")))
		time.Sleep(time.Second)
		must(t, log.Close())
		if got := column(entries(t, dir, FileName), "ATYP"); got != "SYSD" {
			t.Error(got)
		}
	})
}

func TestAFullDiskStopsNobodyAndWhatItLosesIsCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		path := filepath.Join(dir, FileName)
		must(t, os.Symlink("/dev/full", path))
		log := open(t, dir)
		time.Sleep(time.Second)
		const sent = 2200
		for range sent {
			log.Client(&Request{Type: Get, Key: strings.Repeat("k", maxText)})
		}
		time.Sleep(time.Second)
		stats := log.Stats()
		if !stats.Failing || stats.Lost == 0 || stats.Written != 0 {
			t.Fatalf("on a full disk: %+v", stats)
		}
		must(t, os.Remove(path))
		time.Sleep(time.Second)
		if log.Stats().Failing {
			t.Error("the log hasn't recovered")
		}
		must(t, log.Close())
		all := entries(t, path)
		kept := strings.Count(column(all, "ATYP"), "SGET")
		if lost := column(all, "NLST"); lost != fmt.Sprint(sent-kept) || lost != fmt.Sprint(stats.Lost) {
			t.Errorf("%d of %d are in the log, which says that %s were lost; %+v", kept, sent, lost, stats)
		}
	})
}

func TestReadCountsWhatIsNoEventAndNamesWhatIsNoLog(t *testing.T) {
	const good = `[AUDT:[ATIM(UI64):1][ATYP(FC32):SGET]]`
	visited := 0
	count := func(Entry) error { visited++; return nil }
	text := "\ufeff" + good + "\r\naudit.log:" + good + "\n\nwords\n" + good[:30] + "\n[AUDT:]\n[AUDT:[A]]\n" + good + "x\n"
	if skipped, err := Read(strings.NewReader(text), count); visited != 2 || skipped != 5 || err != nil {
		t.Errorf("visited %d, skipped %d, error %v", visited, skipped, err)
	}
	for text, want := range map[string]string{"\xff\xfe2\x00": "UTF-16", strings.Repeat("x", maxLine+1): "no audit log"} {
		if _, err := Read(strings.NewReader(text), count); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, err := Read(strings.NewReader("\x1f\x8b\x08"), count); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a cut archive gives %v", err)
	}
}

func BenchmarkClient(b *testing.B) {
	log, request := open(b, b.TempDir()), samplePut(b)
	defer log.Close()
	b.ReportAllocs()
	for b.Loop() {
		log.Client(request)
	}
}
