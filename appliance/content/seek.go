package content

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// layout is a set of extents to read from: a pinned content, or a draft.
type layout interface {
	// walk calls visit, in order, with the extents in [from, to), clipped to it.
	walk(from, to int64, visit func(extent) error) error
}

func noData() error {
	return fault.New(fault.NoData, "nothing of that kind lies at or after the offset")
}

func seekData(ctx context.Context, l layout, size, offset int64) (int64, error) {
	if offset < 0 {
		return 0, noData()
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	err := l.walk(offset, size, func(e extent) error {
		offset = e.offset
		return errStop
	})
	if errors.Is(err, errStop) {
		return offset, nil
	}
	if err == nil {
		err = noData()
	}
	return 0, err
}

func seekHole(ctx context.Context, l layout, size, allocated, offset int64) (int64, error) {
	if offset < 0 || offset >= size {
		return 0, noData()
	}
	if allocated == size {
		return size, nil
	}
	err := l.walk(offset, size, func(e extent) error {
		if e.offset > offset {
			return errStop
		}
		offset = e.end()
		return ctx.Err()
	})
	if err != nil && !errors.Is(err, errStop) {
		return 0, err
	}
	return offset, nil
}
