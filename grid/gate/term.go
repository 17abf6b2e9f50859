package gate

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
)

// TermStore keeps the highest term that a gate has seen, across restarts.
type TermStore interface {
	// Load returns the term that was saved last, or 0 if none was.
	Load() (uint64, error)
	// Save returns once the term would survive a power cut.
	Save(term uint64) error
}

// TermFile is a TermStore in the file of that name, whose folder must exist. It
// holds one line: the term in decimal, a space, and the CRC-32 of those digits in hexadecimal.
type TermFile string

func termLine(term uint64) string {
	digits := strconv.FormatUint(term, 10)
	return fmt.Sprintf("%s %08x\n", digits, crc32.ChecksumIEEE([]byte(digits)))
}

// Load implements TermStore.
func (f TermFile) Load() (uint64, error) {
	line, err := os.ReadFile(string(f))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	digits, _, _ := strings.Cut(string(line), " ")
	term, err := strconv.ParseUint(digits, 10, 64)
	if err != nil || string(line) != termLine(term) {
		return 0, fmt.Errorf("%s is damaged, so this node can't tell which heads to refuse", f)
	}
	return term, nil
}

// Save implements TermStore.
func (f TermFile) Save(term uint64) error {
	file, err := os.OpenFile(string(f)+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteString(termLine(term))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), string(f)); err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(string(f)))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// MemoryTerms is a TermStore for a simulated node. It outlives a Gate, but not the process.
type MemoryTerms struct{ term atomic.Uint64 }

// Load implements TermStore.
func (m *MemoryTerms) Load() (uint64, error) { return m.term.Load(), nil }

// Save implements TermStore.
func (m *MemoryTerms) Save(term uint64) error {
	m.term.Store(term)
	return nil
}
