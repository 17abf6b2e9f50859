package cli

import "testing"

func TestABuildWithoutTheMakefileKnowsItsVersion(t *testing.T) {
	for module, want := range map[string]string{
		"":                                     release,
		"(devel)":                              release,
		"v1.2.3":                               "1.2.3",
		"v1.2.4-0.20260301090000-8f3c635aa001": "1.2.4-0.20260301090000-8f3c635aa001",
		"v0.0.0-20260301090000-8f3c635aa001":   release + "+20260301090000-8f3c635aa001",
		"v0.0.0-20260301090000-8f3c635aa001+dirty": release + "+20260301090000-8f3c635aa001.dirty",
	} {
		if got := versionOfModule(module); got != want {
			t.Errorf("the module version %q is reported as %q, not %q", module, got, want)
		}
	}
}
