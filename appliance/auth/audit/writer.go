package audit

import (
	"bytes"
	"errors"
	"time"
)

// writer is the state of the goroutine that empties a Log's buffer.
type writer struct {
	*Log
	batch []byte
	done  int // how much of the batch is in the file
}

func (l *Log) run() {
	defer close(l.stopped)
	w := writer{Log: l}
	ticker := time.NewTicker(flushEvery)
	defer ticker.Stop()
	for {
		select {
		case <-l.wake:
			w.report(w.flush())
		case <-ticker.C:
			w.report(errors.Join(w.flush(), l.file.maintain(l.Now())))
		case <-l.stop:
			_ = w.flush() // makes room for the last line; a failure shows again below
			l.system(Stop, Success)
			err := w.flush()
			l.closeErr = errors.Join(err, l.file.close(err == nil))
			return
		}
	}
}

// flush writes what an earlier failure left over, then what has gathered since.
func (w *writer) flush() error {
	if err := w.write(); err != nil {
		return err
	}
	w.mu.Lock()
	w.batch, w.pending = w.pending, w.batch[:0]
	lost := w.unlogged
	w.done, w.unlogged = 0, 0
	w.mu.Unlock()
	if lost > 0 {
		now := w.Now()
		w.batch = append(w.batch, begin(nil, now, Failed).number("NLST", lost).end(now, Lost, "SYST", w.Node, 0)...)
	}
	return w.write()
}

func (w *writer) write() error {
	n, err := w.file.append(w.batch[w.done:])
	w.written.Add(uint64(bytes.Count(w.batch[w.done:w.done+n], []byte("\n"))))
	w.done += n
	return err
}

func (w *writer) report(err error) {
	switch was := w.failing.Swap(err != nil); {
	case err != nil && !was:
		w.Logger.Error("the audit log can't be written; lines are buffered, then lost", "error", err)
	case err == nil && was:
		w.Logger.Info("the audit log is being written again", "lost_since_start", w.lost.Load())
	}
}
