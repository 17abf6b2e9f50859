// Package httpdate reads a date in any of the forms that clients put in a header.
package httpdate

import (
	"strings"
	"time"
)

// maxBytes is longer than any date, and bounds the work that a header can cause.
const maxBytes = 100

// Parse reads the three forms of RFC 9110, the looser form of RFC 5322, and ISO 8601. It takes a day of one
// digit, any case, and a date without its weekday or its seconds. A date without a zone is in UTC. A zone
// whose offset isn't certain makes the date unreadable.
func Parse(text string) (time.Time, bool) {
	if text == "" || len(text) > maxBytes {
		return time.Time{}, false
	}
	if t, err := time.Parse("Mon, 02 Jan 2006 15:04:05 GMT", text); err == nil {
		return t, true
	}
	// Old browsers append "; length=N", and mail libraries and JavaScript name the zone in a comment.
	if end := strings.IndexAny(text, ";("); end >= 0 {
		text = text[:end]
	}
	words := strings.Fields(strings.ToUpper(strings.ReplaceAll(text, ",", " ")))
	if len(words) > 0 && isWeekday(words[0]) {
		words = words[1:]
	}
	zone := ""
	for i, word := range words {
		if offset, ok := offsetOf(word); ok {
			zone, words = offset, append(words[:i], words[i+1:]...)
			break
		}
	}
	return parsePlain(strings.Join(words, " "), zone)
}

// parsePlain reads a date from which the weekday, and a zone that is a word of its own, have been taken.
func parsePlain(text, zone string) (time.Time, bool) {
	for _, layout := range [...]string{
		"2 Jan 2006 15:04:05", "2 Jan 06 15:04:05", "2 Jan 2006 15:04", "2 January 2006 15:04:05",
		"2-Jan-2006 15:04:05", "2-Jan-06 15:04:05", "Jan 2 15:04:05 2006", "Jan 2 2006 15:04:05",
		"2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006-01-02T15:04", "20060102T150405",
	} {
		for _, zoneLayout := range [...]string{"", "Z07:00", "Z0700"} {
			if t, err := time.Parse(layout+zoneLayout, text+zone); err == nil {
				return t, true
			}
		}
	}
	return time.Time{}, false
}

func isWeekday(word string) bool {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if name := day.String(); strings.EqualFold(word, name) || strings.EqualFold(word, name[:3]) {
			return true
		}
	}
	return false
}

// offsetOf spells a zone as a number. It knows the names of RFC 5322; time.Parse would take any name for UTC.
func offsetOf(word string) (string, bool) {
	switch word {
	case "GMT", "UTC", "UT", "Z":
		return "Z", true
	case "EDT":
		return "-0400", true
	case "EST", "CDT":
		return "-0500", true
	case "CST", "MDT":
		return "-0600", true
	case "MST", "PDT":
		return "-0700", true
	case "PST":
		return "-0800", true
	}
	offset := strings.TrimPrefix(strings.TrimPrefix(word, "GMT"), "UTC")
	return offset, strings.HasPrefix(offset, "+") || strings.HasPrefix(offset, "-")
}
