package index

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
)

// logger hears Badger's messages, which are its only account of flushes and compactions.
type logger struct{ index *Index }

func (l logger) Errorf(format string, args ...any) {
	ix, detail := l.index, strings.TrimSpace(fmt.Sprintf(format, args...))
	ix.log.Error("the index reports an error", "detail", detail)
	if !strings.HasPrefix(format, "error flushing memtable") {
		return
	}
	// This is the flusher, which would try again for ever, and Close would wait for it.
	select {
	case <-ix.ready:
		ix.fail(errors.New(detail))
		ix.internals.discardFlushes()
		runtime.Goexit()
	default:
	}
}

func (l logger) Warningf(format string, args ...any) {
	// When another compaction has overtaken its plan, a compactor gives up before it begins, and plans again.
	if strings.HasPrefix(format, "While running doCompact") && !strings.HasPrefix(fmt.Sprint(args[0]), "there is a non-empty level") {
		l.index.fail(fmt.Errorf("a compaction has failed: %.200v", args[0]))
		return
	}
	l.index.log.Debug("the index warns", "detail", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (logger) Infof(string, ...any) {}

func (l logger) Debugf(format string, args ...any) {
	switch format {
	case "[%d] LOG Compact. Added %d keys. Skipped %d keys. Iteration took: %v":
		l.index.ledger.dropped(args[0].(int), int64(args[2].(uint64)))
	case "[Compactor: %d] Compaction for level: %d DONE":
		l.index.ledger.compacted(args[0].(int))
	}
}
