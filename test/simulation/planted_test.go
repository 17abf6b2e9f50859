package simulation_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// plant is a bug, as a change to one line of the core. It is active where planted(name) is true.
type plant struct {
	name, file, sound, faulty string
}

func plants() []plant {
	return []plant{
		{
			name: "a dropped flush", file: "appliance/storage/chunks/regions.go",
			sound:  "tx.Needs(uint32(shard.Drive))",
			faulty: `if !planted("a dropped flush") { tx.Needs(uint32(shard.Drive)) }`,
		},
		{
			name: "an extent reused early", file: "appliance/storage/chunks/regions.go",
			sound:  "tx.OnDurable(func() { s.stripes.Free(st, set) })",
			faulty: `when := tx.OnDurable; if planted("an extent reused early") { when = tx.OnApplied }; when(func() { s.stripes.Free(st, set) })`,
		},
		{
			name: "an acknowledgement before the journal", file: "appliance/storage/store/store.go",
			sound:  "if recorded { // a deposed head's record never becomes durable",
			faulty: `if recorded { if planted("an acknowledgement before the journal") { after.written.hurry(); return nil }`,
		},
		{
			name: "a legal hold that is ignored", file: "appliance/namespace/catalog/remove.go",
			sound:  "if v.LegalHold == record.HoldOn {",
			faulty: `if v.LegalHold == record.HoldOn && !planted("a legal hold that is ignored") {`,
		},
		{
			name: "a quota that is a byte too large", file: "appliance/namespace/catalog/usage.go",
			sound:  "if more > limits.TenantBytes-used {",
			faulty: `if more > limits.TenantBytes-used && (!planted("a quota that is a byte too large") || more > limits.TenantBytes-used+1) {`,
		},
		{
			name: "a cloud copy deleted while in use", file: "appliance/jobs/scanner/act.go",
			sound:  "cloud.Keep(e.Tx, remote)",
			faulty: `if !planted("a cloud copy deleted while in use") { cloud.Keep(e.Tx, remote) }`,
		},
	}
}

// buildWithPlants builds this package's tests on a core that has all the bugs, each dormant until it is named.
func buildWithPlants(t *testing.T) (binary string) {
	root, err := filepath.Abs("../..")
	must(t, err)
	sources := map[string]string{}
	for _, p := range plants() {
		path := filepath.Join(root, p.file)
		if sources[path] == "" {
			text, err := os.ReadFile(path)
			must(t, err)
			sources[path] = string(text)
		}
		if strings.Count(sources[path], p.sound) != 1 {
			t.Fatalf("%s no longer has the line %q once: plant %s anew", p.file, p.sound, p.name)
		}
		sources[path] = strings.Replace(sources[path], p.sound, p.faulty, 1)
		sources[filepath.Join(filepath.Dir(path), "planted.go")] = "package " + filepath.Base(filepath.Dir(path)) +
			"\nimport \"os\"\nfunc planted(name string) bool { return os.Getenv(\"BASALT_PLANT\") == name }\n"
	}
	write := func(name string, text []byte) string {
		path := filepath.Join(t.TempDir(), name)
		must(t, os.WriteFile(path, text, 0o600))
		return path
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, text := range sources {
		overlay.Replace[path] = write(filepath.Base(path), []byte(text))
	}
	description, err := json.Marshal(overlay)
	must(t, err)
	binary = filepath.Join(t.TempDir(), "planted.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", write("overlay.json", description), "-o", binary, ".")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return binary
}

func TestPlantedBugsAreCaught(t *testing.T) {
	binary := buildWithPlants(t)
	failure := regexp.MustCompile(`seed \d+: (life|after life|in the end).*`)
	for _, p := range plants() {
		t.Run(p.name, func(t *testing.T) {
			run := exec.CommandContext(t.Context(), binary, "-test.run", "^TestSoak")
			run.Env = append(os.Environ(), "BASALT_PLANT="+p.name, "BASALT_RUNS=1000", "BASALT_SEED=", "BASALT_SOAK=")
			output, err := run.CombinedOutput()
			if err == nil || !failure.Match(output) {
				t.Fatalf("no seed failed (%v):\n%s", err, output)
			}
			t.Logf("%.200s", failure.Find(output))
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
