package direct

import (
	"io"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/grid/gate"
)

// Lender is the head's queue to the drives. See [gate.Queue] for its methods.
type Lender interface {
	Lend([]device.Device) (gate.Loan, bool)
	Settle(gate.LoanID)
	Recall(id gate.LoanID, free func())
}

// Head is the head's end of one transfer. It implements [s3api.Direct].
type Head struct {
	Line   io.ReadWriter
	Lender Lender
}

// lost is the error of a transfer whose line has failed.
func lost(cause error) error {
	return fault.Wrap(fault.Unavailable, "the node that has the client can't be reached", cause)
}

// lineReader reads bytes that must all come, and remembers a failure of the line.
type lineReader struct {
	io.LimitedReader
	err error
}

func (r *lineReader) Read(p []byte) (n int, _ error) {
	if r.err != nil {
		return 0, r.err
	}
	n, err := r.LimitedReader.Read(p)
	if err != nil && r.N > 0 {
		r.err = lost(err)
		return n, r.err
	}
	return n, err
}

// lineWriter remembers a failure of the line.
type lineWriter struct {
	line io.Writer
	err  error
}

func (w *lineWriter) Write(p []byte) (n int, _ error) {
	n, w.err = w.line.Write(p)
	return n, w.err
}
