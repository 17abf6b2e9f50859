package audit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"
)

// FileName is the name of the current log in its directory.
const FileName = "audit.log"

// The results of a Start, which say how the run before it ended.
const (
	firstStart Result = "VRGN"
	afterCrash Result = "DSDN"
)

const (
	// runningName exists from a start to a clean stop.
	runningName = ".running"
	dayLength   = len(time.DateOnly)
	syncEvery   = 5 * time.Second
)

// file is audit.log. It holds whole lines of one UTC day, and belongs to the writer's goroutine.
type file struct {
	dir      string
	out      *os.File // nil if it couldn't be opened again
	day      string   // of its first line; empty while it has none
	dirty    bool
	synced   time.Time
	archiver archiver
}

func openFile(dir string, logger *slog.Logger) (*file, Result, error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, "", fmt.Errorf("audit log: %w", err)
	}
	previous := Success
	if exists(filepath.Join(dir, runningName)) {
		previous = afterCrash
	} else if !exists(filepath.Join(dir, FileName)) {
		previous = firstStart
	}
	f := &file{dir: dir, archiver: archiver{dir: dir, logger: logger}}
	if err := f.open(); err != nil {
		return nil, "", fmt.Errorf("audit log: %w", err)
	}
	// A full disk must not keep the appliance from starting. It costs only the next start's DSDN.
	_ = os.WriteFile(filepath.Join(dir, runningName), nil, 0o600)
	return f, previous, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (f *file) path() string { return filepath.Join(f.dir, FileName) }

func (f *file) open() error {
	out, err := os.OpenFile(f.path(), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o640) //nolint:gosec // a group may collect logs
	if err != nil {
		return err
	}
	f.out, f.day = out, ""
	info, err := out.Stat()
	if err != nil || info.Size() == 0 {
		return err
	}
	first, last := make([]byte, dayLength), []byte{0}
	_, _ = out.ReadAt(first, 0)
	f.day = info.ModTime().UTC().Format(time.DateOnly)
	if _, err := time.Parse(time.DateOnly, string(first)); err == nil {
		f.day = string(first)
	}
	if _, err := out.ReadAt(last, info.Size()-1); err == nil && last[0] != '\n' {
		_, _ = out.WriteString("\n") // ends the line that a power cut tore; a failure shows at the next write
	}
	return nil
}

// append writes whole lines, each into the file of its day, and returns how many bytes it wrote.
func (f *file) append(lines []byte) (int, error) {
	done := 0
	for done < len(lines) {
		day := string(lines[done : done+dayLength])
		if err := f.turnTo(day); err != nil {
			return done, err
		}
		if f.day == "" {
			f.day = day
		}
		n, err := f.write(lines[done : done+upToDayAfter(lines[done:], f.day)])
		done += n
		if err != nil {
			return done, err
		}
	}
	return done, nil
}

// upToDayAfter returns the length of the lines before the first that is dated after day.
func upToDayAfter(lines []byte, day string) int {
	n := 0
	for n < len(lines) && string(lines[n:n+dayLength]) <= day {
		n += bytes.IndexByte(lines[n:], '\n') + 1
	}
	return n
}

// write takes back the part of a line that a full disk let through.
func (f *file) write(lines []byte) (int, error) {
	n, err := f.out.Write(lines)
	f.dirty = true
	whole := bytes.LastIndexByte(lines[:n], '\n') + 1
	if whole < n {
		end, seekErr := f.out.Seek(0, io.SeekEnd)
		if seekErr == nil {
			seekErr = f.out.Truncate(end - int64(n-whole))
		}
		err = errors.Join(err, seekErr)
	}
	return whole, err
}

// turnTo makes sure that the file is open and doesn't belong to an earlier day.
func (f *file) turnTo(day string) error {
	if f.out == nil {
		if err := f.open(); err != nil {
			return err
		}
	}
	if f.day == "" || day <= f.day {
		return nil
	}
	if err := errors.Join(f.release(), os.Rename(f.path(), freeName(f.dir, f.day))); err != nil {
		return err
	}
	return f.open()
}

// maintain syncs, rotates a log that has been idle since yesterday, and notices that it was moved or deleted.
func (f *file) maintain(now time.Time) error {
	if f.out != nil && f.replaced() {
		if err := errors.Join(f.release(), os.MkdirAll(f.dir, 0o750)); err != nil {
			return err
		}
	}
	// The margin lets the last lines of a day reach its file.
	today := now.Add(-2 * flushEvery).UTC()
	if err := f.turnTo(today.Format(time.DateOnly)); err != nil {
		return err
	}
	f.archiver.start(today)
	if !f.dirty || now.Sub(f.synced).Abs() < syncEvery {
		return nil
	}
	f.dirty, f.synced = false, now
	return f.out.Sync()
}

func (f *file) replaced() bool {
	named, err := os.Stat(f.path())
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	held, err := f.out.Stat()
	return err == nil && !os.SameFile(named, held)
}

func (f *file) release() error {
	out := f.out
	f.out, f.dirty = nil, false
	if out == nil {
		return nil
	}
	return errors.Join(out.Sync(), out.Close())
}

func (f *file) close(clean bool) error {
	f.archiver.stop()
	err := f.release()
	if clean && err == nil {
		_ = os.Remove(filepath.Join(f.dir, runningName)) // absent if the disk was full at the start
	}
	return err
}
