package host

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

type countingLender struct{ lent, settled, recalled atomic.Int64 }

func (l *countingLender) Lend([]device.Device) (gate.Loan, bool) {
	return gate.Loan{ID: gate.LoanID(l.lent.Add(1))}, true
}

func (l *countingLender) Settle(gate.LoanID) { l.settled.Add(1) }

func (l *countingLender) Recall(_ gate.LoanID, free func()) {
	l.recalled.Add(1)
	free()
}

func TestOnlyANodeIsLentAReadAndOnlyOfStoredBytes(t *testing.T) {
	h, lender := newHead(t), new(countingLender)
	h.config.Lender = lender
	data := bytes.Repeat([]byte("01234567"), protocol.MaxBulkBytes/8)
	read := &protocol.Read{Length: protocol.MaxBulkBytes, Direct: true}
	served := func(a answer) bool { return a.Err == nil && a.Loan == 0 && a.Text == "" && bytes.Equal(a.bulk, data) }

	client := h.mount("client", ours)
	id, handle := client.create(client.mkdir(client.Root, "bucket"), "file")
	expect(t, client.write(handle, data), nil)
	client.must(client.use(handle, &protocol.Flush{Sync: true}))
	if !served(client.use(handle, read)) || lender.lent.Load() != 0 {
		t.Fatal("a machine that isn't a node has not simply got its bytes")
	}

	node := h.mountWith("node", "", protocol.Hello{Scope: files.Scope{Tenant: ours}})
	node.lookUp("bucket", "file")
	blind, err := node.open(id, protocol.Open{Write: true})
	expect(t, err, nil)
	if a := node.use(blind, read); a.Err == nil || lender.lent.Load() != 0 {
		t.Fatal("a file that isn't open for reading has been lent")
	}
	handle, err = node.open(id, protocol.Open{Read: true})
	expect(t, err, nil)
	first, second := node.use(handle, read), node.use(handle, read)
	if first.Loan == 0 || first.Text == "" || len(first.bulk) > 0 || second.Loan == first.Loan {
		t.Fatalf("the node has got the loans %d and %d, and %d bytes", first.Loan, second.Loan, len(first.bulk))
	}
	node.send(protocol.Frame{Kind: protocol.KindRelease, Message: &protocol.Release{Loans: []protocol.Returned{{Loan: first.Loan}, {Loan: first.Loan}}}})

	data[0] = 'x'
	expect(t, node.write(blind, data[:1]), nil)
	if !served(node.use(handle, read)) {
		t.Fatal("a byte that is only in the head's memory has not been served by it")
	}
	expect(t, node.raw.Close(), nil)
	if <-node.served; lender.lent.Load() != 2 || lender.settled.Load() != 1 || lender.recalled.Load() != 1 {
		t.Fatalf("of %d loans, %d were settled and %d recalled", lender.lent.Load(), lender.settled.Load(), lender.recalled.Load())
	}
}
