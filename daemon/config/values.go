package config

import (
	"fmt"
	"io"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Secret is a value that no log or report shows; string(s) gives it. It can come from a file.
type Secret string

const hidden = "[hidden]"

// Format hides the secret from every verb of fmt.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// MarshalText hides the secret from slog and JSON.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// Document is text that can come from a file, such as a policy.
type Document string

// Size is a number of bytes, written "4GiB" or "4 GB".
type Size int64

var sizePattern = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,9})?) *(?:([kmgtp])(i?))?b$|^(\d{1,20})$`)

// UnmarshalText wants the whole unit, since "4G" could mean either.
func (s *Size) UnmarshalText(text []byte) error {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(string(text))))
	if parts == nil {
		return fmt.Errorf(`%q is not a size; write it like "512MiB", "4GiB" or "1.5 TB"`, text)
	}
	unit, base := int64(1), int64(1000)
	if parts[3] == "i" {
		base = 1024
	}
	if parts[2] != "" {
		for range strings.Index("kmgtp", parts[2]) + 1 {
			unit *= base
		}
	}
	bytes := times(parts[1]+parts[4], unit)
	if !bytes.IsInt64() {
		return fmt.Errorf("%q is too large", text)
	}
	*s = Size(bytes.Int64())
	return nil
}

// String rounds to a tenth of the largest binary unit that fits.
func (s Size) String() string {
	value, units := float64(s), []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"}
	for value >= 1024 {
		value, units = value/1024, units[1:]
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + " " + units[0]
}

// Duration is a length of time, written "90s", "1h30m" or "30d". A year is 365 days.
type Duration time.Duration

const day = 24 * time.Hour

var durationPart = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,9})?) *(ms|s|m|h|d|w|y) *`)

// UnmarshalText wants a unit on every number but zero.
func (d *Duration) UnmarshalText(text []byte) error {
	units := map[string]time.Duration{
		"ms": time.Millisecond, "s": time.Second, "m": time.Minute, "h": time.Hour, "d": day, "w": 7 * day, "y": 365 * day,
	}
	rest, total := strings.TrimSpace(string(text)), new(big.Int)
	for done := rest == "0"; !done; done = rest == "" {
		parts := durationPart.FindStringSubmatch(rest)
		if parts == nil {
			return fmt.Errorf(`%q is not a duration; write it like "90s", "15m", "1h30m" or "30d"`, text)
		}
		total.Add(total, times(parts[1], int64(units[parts[2]])))
		rest = rest[len(parts[0]):]
	}
	if !total.IsInt64() {
		return fmt.Errorf("%q is too long", text)
	}
	*d = Duration(total.Int64())
	return nil
}

func (d Duration) String() string { return time.Duration(d).String() }

// times multiplies a decimal number exactly, and rounds down.
func times(decimal string, unit int64) *big.Int {
	product, _ := new(big.Rat).SetString(decimal)
	product.Mul(product, big.NewRat(unit, 1))
	return new(big.Int).Quo(product.Num(), product.Denom())
}
