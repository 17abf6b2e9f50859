package direct

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/s3err"
)

const (
	maxMessageBytes = 1 << 20
	// maxRelayBytes bounds one relay, and is what a chunk holds.
	maxRelayBytes = 4 << 20
	// maxOpenLoans bounds those of one transfer.
	maxOpenLoans = 2 * planSlices
	// A plan ends with so many slices, or with the one that reaches so many bytes.
	planSlices = 16
	planBytes  = 16 << 20
)

var errProtocol = errors.New("the peer broke the protocol for direct transfers")

// offer begins an upload or a download.
type offer struct {
	Upload *s3api.Upload  `json:"upload,omitempty"`
	Recipe content.Recipe `json:"recipe,omitzero"`

	Range span `json:"range,omitzero"`
	Plan  plan `json:"plan,omitzero"`
}

// span is the bytes of a content in [From, To).
type span struct {
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

// plan has the slices that the node may read itself, from the end of the plan before it up to End.
type plan struct {
	Slices []lentSlice `json:"slices,omitempty"`
	End    int64       `json:"end"`
}

type lentSlice struct {
	content.Slice
	Loan gate.Loan `json:"loan"`
}

type verb string

const (
	verbLend    verb = "lend"
	verbWritten verb = "written"
	verbRelay   verb = "relay"
	verbPlan    verb = "plan"
	verbBegin   verb = "begin"
	verbEnd     verb = "end"
)

// call is what a node asks. The comments name the verbs that use each field.
type call struct {
	Verb verb `json:"verb"`
	// Done is how many bytes the node has taken from the client, or given to it. It needs no slice before that any more.
	Done int64 `json:"done"`

	Outline chunks.Outline `json:"outline,omitzero"`  // lend
	Loan    gate.LoanID    `json:"loan,omitempty"`    // written, and an upload's relay if the chunk had one
	Sums    []uint32       `json:"sums,omitempty"`    // written
	Faults  []driveFault   `json:"faults,omitempty"`  // an upload's relay
	Range   span           `json:"range,omitzero"`    // relay
	Damaged bool           `json:"damaged,omitempty"` // a download's relay, of a chunk that needs healing

	Receipt s3api.Receipt `json:"receipt,omitzero"`  // an upload's end
	Failure *s3err.Error  `json:"failure,omitempty"` // an upload's end, if the body is refused
}

// driveFault is a write that the drive of a shard has failed.
type driveFault struct {
	Shard int    `json:"shard"`
	Cause string `json:"cause"`
}

// reply answers a call. That to lend has the recipe too, as a setting or the data key may have changed.
type reply struct {
	Chunk  []byte         `json:"chunk,omitempty"` // as exported
	Loan   gate.Loan      `json:"loan,omitzero"`
	Recipe content.Recipe `json:"recipe,omitzero"`
	Plan   plan           `json:"plan,omitzero"`
}

type message interface{ offer | call | reply }

func send[M message](line io.Writer, m M) error {
	text, err := json.Marshal(m)
	if err == nil {
		_, err = line.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(text)), uint32(len(text))), text...))
	}
	return err
}

func receive[M message](line io.Reader) (m M, _ error) {
	var length uint32
	if err := binary.Read(line, binary.BigEndian, &length); err != nil {
		return m, err
	}
	if length > maxMessageBytes {
		return m, fmt.Errorf("%w: a message has %d bytes", errProtocol, length)
	}
	text := make([]byte, length)
	if _, err := io.ReadFull(line, text); err != nil {
		return m, err
	}
	if err := json.Unmarshal(text, &m); err != nil {
		return m, fmt.Errorf("%w: %w", errProtocol, err)
	}
	return m, nil
}

func unexpected(c call) error {
	return fmt.Errorf("%w: the call %.20q is out of place, or has wrong values", errProtocol, c.Verb)
}
