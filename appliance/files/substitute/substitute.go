// Package substitute gives file names to the parts of S3 keys that no path can
// spell. A substitute is a stem, a tilde and a hash of the entry's name, so it
// is the same in every mount and after every restart.
//
// An entry's name here is as the tree stores it: a directory's ends in "/".
package substitute

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"unicode/utf8"
)

// MaxName is the longest file name, in bytes.
const MaxName = 255

// MaxGrowth is how much longer than its entry's name a substitute can be.
const MaxGrowth = 1 + hashDigits

const (
	hashDigits = 16
	maxStem    = MaxName - MaxGrowth
)

// Spellable reports whether a path can hold the entry's name as it is.
func Spellable(entry string) bool {
	name := strings.TrimSuffix(entry, "/")
	return name != "" && name != "." && name != ".." && len(name) <= MaxName && !strings.Contains(name, "\x00")
}

// Name returns a substitute for the entry's name. Attempts count from zero; the
// next one is for when a real entry has taken the name.
func Name(entry string, attempt byte) string {
	stem, _, _ := strings.Cut(strings.TrimSuffix(entry, "/"), "\x00")
	if len(stem) > maxStem {
		end := maxStem
		for end > maxStem-utf8.UTFMax+1 && !utf8.RuneStart(stem[end]) {
			end--
		}
		stem = stem[:end]
	}
	sum := sha256.Sum256(append([]byte{attempt}, entry...))
	return stem + "~" + hex.EncodeToString(sum[:hashDigits/2])
}

// Resembles reports whether a file name has the form of a substitute.
func Resembles(name string) bool {
	tilde := len(name) - hashDigits - 1
	return tilde >= 0 && name[tilde] == '~' && strings.Trim(name[tilde+1:], "0123456789abcdef") == ""
}

// Candidates says where to look for the entry behind a name that Resembles a
// substitute: it is one of exact, or it starts with prefix.
func Candidates(name string) (exact []string, prefix string) {
	stem := name[:len(name)-hashDigits-1]
	switch {
	case len(stem) > maxStem-utf8.UTFMax:
		return nil, stem
	case stem == "":
		return []string{"/"}, "\x00"
	default:
		return []string{stem, stem + "/"}, stem + "\x00"
	}
}
