package s3select

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/basaltstore/basalt/s3api/s3select/csvrows"
	"github.com/basaltstore/basalt/s3api/s3select/jsonrows"
	"github.com/basaltstore/basalt/s3api/s3select/parquetrows"
	"github.com/basaltstore/basalt/s3api/s3select/sql"
	"github.com/basaltstore/basalt/s3api/s3select/text"
	"github.com/basaltstore/basalt/s3api/s3select/value"
)

// MaxRunning is how many queries run at once if their memory allows. Further ones wait.
const MaxRunning = 32

// Heartbeat is the longest that a query leaves its client without an event.
const Heartbeat = 2 * time.Second

// Runner runs jobs inside the limits that they share.
type Runner struct {
	running chan struct{}
	memory  *memory
}

// NewRunner returns an idle runner, whose queries share memoryBytes, or MinMemory if that is more.
func NewRunner(memoryBytes int64) *Runner {
	return &Runner{make(chan struct{}, MaxRunning), newMemory(memoryBytes)}
}

// Run writes whole events to w, in calls that may come from
// another goroutine. After a failure the stream has no End: if anything has
// been written, the caller ends it with WriteError.
func (r *Runner) Run(ctx context.Context, j *Job, object Object, w io.Writer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	in := &input{ctx: ctx, object: object}
	out := newStream(w, in, j.RequestProgress.Enabled, cancel)
	defer out.stop() // after a panic too: w is soon another request's
	return out.end(r.scan(j, in, out))
}

func (r *Runner) scan(j *Job, in *input, out *stream) (err error) {
	share, err := r.memory.admit(in.ctx, j)
	if err != nil {
		return err
	}
	defer share.close()
	select {
	case r.running <- struct{}{}:
		defer func() { <-r.running }()
	case <-in.ctx.Done():
		return in.ctx.Err()
	}
	if j.query, err = sql.Compile(j.Expression, j.now); err != nil {
		return err
	}
	j.query.Grow = share.grow
	var batch sql.Growth
	run := func(source sql.Source) error {
		return j.query.Run(in.ctx, source, func(fields []sql.Field) error {
			capacity, err := out.add(j.encode, fields)
			if err != nil {
				return err
			}
			return batch.To(j.query, capacity)
		})
	}
	if j.InputSerialization.Parquet != nil {
		from, to := j.ScanRange.bounds(in.object.Size)
		err = parquetrows.Read(parquetrows.File{ReaderAt: in, Size: in.object.Size, From: from, To: to}, r.memory.limit-share.held, j.query, run)
	} else {
		err = j.scanText(in, run)
	}
	if err != nil {
		return cmp.Or(in.failure, err)
	}
	return nil
}

func (j *Job) scanText(in *input, run func(sql.Source) error) error {
	source, err := in.open(j.InputSerialization.CompressionType)
	if err != nil {
		return err
	}
	source, encoding, err := text.Decode(source)
	if err != nil {
		return err
	}
	if j.ScanRange != nil && encoding.UTF16 != nil {
		return errScanInput()
	}
	if json := j.InputSerialization.JSON; json != nil {
		if j.ScanRange != nil {
			if source, err = in.records(j.ScanRange, int64(encoding.Mark), []byte("\n")); err != nil {
				return err
			}
			source = text.Validate(source)
		}
		return run(jsonrows.NewReader(source, json.isDocument(), j.query))
	}
	csv, err := csvrows.NewReader(source, *j.InputSerialization.CSV, j.query)
	if err != nil {
		return err
	}
	if j.ScanRange != nil {
		offset, delimiter := csv.Boundary()
		if source, err = in.records(j.ScanRange, int64(encoding.Mark)+offset, delimiter); err != nil {
			return err
		}
		csv.Restrict(text.Validate(source))
	}
	if err := run(csv); err != nil {
		return err
	}
	return csv.CheckColumns()
}

func errLongResult() error {
	return value.Errorf("OverMaxRecordSize", "the result's record is longer than %d bytes", sql.MaxRecordBytes)
}
