package httpdate

import (
	"strings"
	"testing"
	"time"
)

func TestEveryFormGivesTheSameInstant(t *testing.T) {
	want := time.Date(2021, 3, 3, 1, 1, 0, 0, time.UTC)
	for _, text := range []string{
		"Wed, 03 Mar 2021 01:01:00 GMT", "Wed, 3 Mar 2021 01:01:00 GMT", "Wed,  3 Mar 2021 1:01:00 GMT", "wed,3 mar 2021 01:01:00 gmt",
		"3 Mar 2021 01:01:00 GMT", "Wed, 3 Mar 21 01:01:00 GMT", "Wed, 3 Mar 2021 01:01 UT", "Wed, 03 Mar 2021 01:01:00 UTC",
		"Wed, 3 Mar 2021 01:01:00 Z", "Wed, 3 Mar 2021 01:01:00 -0000", "Wed, 3 Mar 2021 02:01:00 +0100 (CET)", "Wed, 03 Mar 2021 01:01:00",
		"Tue, 2 Mar 2021 20:01:00 EST", "Tuesday, 02-Mar-21 17:01:00 PST", "Wed, 03 Mar 2021 06:31:00 GMT+05:30",
		"Wednesday, 03-Mar-21 01:01:00 GMT", "Wednesday, 3-Mar-21 01:01:00 GMT", "Wed, 03-Mar-2021 01:01:00 GMT", "Wednesday, 3 March 2021 01:01:00 GMT",
		"Wed Mar  3 01:01:00 2021", "Wed Mar 03 01:01:00 UTC 2021", "Wed Mar 03 2021 02:01:00 GMT+0100 (Central European Standard Time)",
		"Wed, 03 Mar 2021 01:01:00 GMT; length=12",
		"2021-03-03T01:01:00Z", "2021-03-03T01:01:00.000Z", "2021-03-03T02:01:00+01:00", "2021-03-03T02:01:00+0100", "2021-03-03T01:01Z",
		"2021-03-03T01:01:00", "2021-03-03 01:01:00+00:00", "2021-03-03 01:01:00 UTC", "20210303T010100Z",
	} {
		if got, ok := Parse(text); !ok || !got.Equal(want) {
			t.Errorf("%q is read as %v, %v", text, got, ok)
		}
	}
}

func TestWhatIsNotCertainlyADateIsUnreadable(t *testing.T) {
	for _, text := range []string{
		"", " ", ";", "GMT", "Wed,", "yesterday", "0", "1614733260", "03/03/2021", `"Wed, 03 Mar 2021 01:01:00 GMT"`,
		"Wed, 3 Mar 2021 01:01:00 IST", "Wednesday, 03-Mar-21 01:01:00 CET", "Wed, 31 Feb 2021 01:01:00 GMT", "Wed, 3 Mar 2021 25:01:00 GMT",
		"2021-03-03T01:01:00Z PST", "Wed, 03 Mar 2021 01:01:00 GMT, Thu, 04 Mar 2021 01:01:00 GMT", "3 Mar 2021 01:01" + strings.Repeat(" ", maxBytes),
	} {
		if got, ok := Parse(text); ok {
			t.Errorf("%q is read as %v", text, got)
		}
	}
}
