package power

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs/sysfstest"
)

// tree builds a class from words like "BAT0/capacity=40".
func tree(t *testing.T, prefix, words string) sysfs.Dir {
	files := sysfstest.Files{}
	for word := range strings.FieldsSeq(words) {
		name, text, _ := strings.Cut(word, "=")
		files[prefix+name] = text
	}
	return sysfstest.New(t, files)
}

func TestSupplies(t *testing.T) {
	const draining = "B/type=Battery B/status=Discharging "
	for words, want := range map[string]Condition{
		"":                                {Level: Absent},
		"AC/type=Mains AC/online=1":       {Normal, "on mains"},
		"U/type=UPS U/status=Charging":    {Normal, "on mains"},
		draining + "B/capacity=40":        {Warning, "on battery, 40% left"},
		draining + "B/capacity=10":        {Critical, "on battery, 10% left"},
		draining:                          {Warning, "on battery"},
		draining + "B/scope=Device":       {Level: Absent},
		draining + "B/present=0":          {Level: Absent},
		draining + "B/capacity_level=Low": {Warning, "on battery"},

		draining + "B/capacity_level=Critical":                               {Critical, "on battery"},
		draining + "B/capacity=2 AC/type=Mains AC/online=1":                  {Normal, "on mains"},
		draining + "B/capacity=2 C/type=Battery C/status=Full C/capacity=99": {Warning, "on battery, 99% left"},
	} {
		if got := Supply(tree(t, "class/power_supply/", words), 10); got != want {
			t.Errorf("%q gave %v, not %v", words, got, want)
		}
	}
}

func TestThermalZones(t *testing.T) {
	const trips = "0/trip_point_0_type=passive 0/trip_point_0_temp=60000 0/trip_point_1_type=critical 0/trip_point_1_temp=100000 "
	for _, c := range []struct {
		words          string
		previous, want Level
	}{
		{"", Normal, Absent},
		{trips, Normal, Absent},
		{trips + "0/temp=89000", Normal, Normal},
		{trips + "0/temp=89000", Warning, Warning},
		{trips + "0/temp=86000", Warning, Normal},
		{trips + "0/temp=90000", Normal, Warning},
		{trips + "0/temp=97000 1/temp=30000", Normal, Critical},
		{trips + "0/temp=97000 0/mode=disabled", Normal, Absent},
		{"0/temp=80000 0/trip_point_0_type=hot 0/trip_point_0_temp=80000", Normal, Warning},
		{"0/temp=40000 0/trip_point_0_type=critical 0/trip_point_0_temp=20800", Normal, Normal},
	} {
		if got := Heat(tree(t, "class/thermal/thermal_zone", c.words), c.previous); got.Level != c.want {
			t.Errorf("%q after %s gave %v, not %s", c.words, c.previous, got, c.want)
		}
	}
}
