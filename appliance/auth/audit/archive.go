package audit

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// freeName returns DAY.txt or, if a clock that was set back has used that, DAY.txt.1 and so on.
func freeName(dir, day string) string {
	name := filepath.Join(dir, day+".txt")
	for i := 1; exists(name) || exists(name+".gz"); i++ {
		name = filepath.Join(dir, fmt.Sprintf("%s.txt.%d", day, i))
	}
	return name
}

var savedName = regexp.MustCompile(`^\d{4}-\d\d-\d\d\.txt(\.\d+)?$`)

// archiver compresses the logs from before yesterday, in the background, looking once an hour.
type archiver struct {
	dir    string
	logger *slog.Logger
	hour   time.Time
	cancel context.CancelFunc
	done   chan struct{}
}

func (a *archiver) start(now time.Time) {
	if a.hour.Equal(now.Truncate(time.Hour)) {
		return
	}
	if a.done != nil {
		select {
		case <-a.done:
		default:
			return
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	a.hour, a.cancel, a.done = now.Truncate(time.Hour), cancel, done
	go func() {
		defer close(done)
		defer cancel()
		if err := compressBefore(ctx, a.dir, now.AddDate(0, 0, -1).Format(time.DateOnly)); err != nil && ctx.Err() == nil {
			a.logger.Warn("an old audit log stays uncompressed", "error", err)
		}
	}()
}

func (a *archiver) stop() {
	if a.done != nil {
		a.cancel()
		<-a.done
	}
}

func compressBefore(ctx context.Context, dir, day string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if name := entry.Name(); savedName.MatchString(name) && name[:dayLength] < day {
			err = errors.Join(err, compress(ctx, filepath.Join(dir, name)))
		}
	}
	return err
}

// compress removes the plain file only once the compressed one is durable under its own name.
func compress(ctx context.Context, path string) error {
	partial := filepath.Join(filepath.Dir(path), ".compressing")
	if err := writeCompressed(ctx, partial, path); err != nil {
		_ = os.Remove(partial)
		return err
	}
	if err := os.Rename(partial, path+".gz"); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	if err := errors.Join(dir.Sync(), dir.Close()); err != nil {
		return err
	}
	return os.Remove(path)
}

func writeCompressed(ctx context.Context, to, from string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = in.Close() }()
	defer context.AfterFunc(ctx, func() { _ = in.Close() })()              // ends the copy
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640) //nolint:gosec // as the log itself
	if err != nil {
		return err
	}
	packer := gzip.NewWriter(out)
	_, err = io.Copy(packer, in)
	return errors.Join(err, packer.Close(), out.Sync(), out.Close())
}
