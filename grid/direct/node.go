package direct

import (
	"cmp"
	"context"
	"errors"
	"hash"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/checksum/md5lanes"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/stripe"
	"github.com/basaltstore/basalt/grid/gate"
)

const (
	// idleTime is how long a node keeps its buffers and its connections without a transfer. It may have become the head.
	idleTime = 2 * time.Second
	// maxRequests bounds those of one stripe that are under way. A fragmented shard needs many.
	maxRequests = 32
)

// Node is the side of the node that has the clients. It is safe for concurrent use.
type Node struct {
	borrower    *gate.Borrower
	isHead      func() bool
	memoryBytes int64
	digests     md5lanes.Group

	uploaded, downloaded, relayed atomic.Int64

	mu        sync.Mutex
	transfers int
	memory    *memory // nil while it is idle
	idle      *time.Timer
}

// memory is what a node's transfers share.
type memory struct {
	buffers *buffer.Pool
	agent   *content.Agent
	stripes *stripe.Remote
}

// NewNode returns a node whose transfers together hold at most memoryBytes of buffers.
func NewNode(borrower *gate.Borrower, memoryBytes int64, isHead func() bool) *Node {
	return &Node{borrower: borrower, memoryBytes: memoryBytes, isHead: isHead}
}

// Counts are the plain bytes of a node's transfers.
type Counts struct {
	Uploaded, Downloaded int64 // to and from the gates
	Relayed              int64 // through the head after all
}

// Counts returns the sums since the node was made.
func (n *Node) Counts() Counts {
	return Counts{n.uploaded.Load(), n.downloaded.Load(), n.relayed.Load()}
}

func (n *Node) enter() *memory {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.transfers++; n.memory == nil {
		buffers := buffer.NewElasticPool(n.memoryBytes / 4 * 3)
		n.memory = &memory{buffers, content.NewAgent(buffers), stripe.NewRemote(n.memoryBytes / 4)}
	}
	return n.memory
}

func (n *Node) leave() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.transfers--; n.idle == nil {
		n.idle = time.AfterFunc(idleTime, n.rest)
	}
	n.idle.Reset(idleTime)
}

func (n *Node) rest() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.transfers == 0 && n.memory != nil {
		n.memory.buffers.Close()
		n.memory.stripes.Close()
		n.memory = nil
		n.borrower.CloseIdle()
	}
}

// Client is the request for which a transfer is made.
type Client struct {
	Body io.Reader
	// Interrupt makes the reads of Body fail, from any goroutine. It is not called after Serve has returned.
	Interrupt func()
	Answer    io.Writer
	// AwaitRoom returns once Answer can take a piece without waiting.
	AwaitRoom func() error

	// plain says that Body has no framing and needs no receipt, and is only fed to hashes.
	plain  bool
	hashes []hash.Hash
}

// Serve carries out the transfer that the head offers on a line. It fails only if the line or the head does: the head is
// told what has become of the client.
func (n *Node) Serve(ctx context.Context, line io.ReadWriter, client Client) error {
	o, err := receive[offer](line)
	if err != nil {
		return err
	}
	t := &transfer{Node: n, memory: n.enter(), client: client, line: line}
	defer n.leave()
	t.ctx, t.cancel = context.WithCancel(ctx)
	defer t.cancel()
	if o.Upload != nil {
		return t.upload(o)
	}
	return t.download(o)
}

// transfer is a node's side of one upload or download.
type transfer struct {
	*Node
	memory *memory
	client Client
	done   atomic.Int64 // see call.Done
	// ctx ends when the transfer has failed.
	ctx    context.Context
	cancel context.CancelFunc

	calling sync.Mutex
	line    io.ReadWriter
	failure error // of the line
}

// ask makes a call, after which it sends some bytes. It then reads the reply, and fills into.
func (t *transfer) ask(c call, plain, into []byte) (answer reply, err error) {
	t.calling.Lock()
	defer t.calling.Unlock()
	if t.failure != nil {
		return answer, t.failure
	}
	c.Done = t.done.Load()
	if err = send(t.line, c); err == nil && len(plain) > 0 {
		_, err = t.line.Write(plain)
	}
	if err == nil && c.Verb != verbEnd {
		answer, err = receive[reply](t.line)
	}
	if err == nil {
		_, err = io.ReadFull(t.line, into)
	}
	if t.failure = err; err != nil {
		t.cancel()
	}
	return answer, err
}

// carry returns the way to the drives of a loan. It gives failed the error of each request that fails, one at a time.
func (t *transfer) carry(loan gate.Loan, failed func(shard int, err error)) stripe.Carry {
	return func(op device.Op, transfers []stripe.Transfer) (err error) {
		outcomes, turns := make([]error, len(transfers)), make(chan struct{}, maxRequests)
		var running sync.WaitGroup
		for i, x := range transfers {
			turns <- struct{}{}
			running.Go(func() {
				outcomes[i] = t.borrower.Do(t.ctx, loan.ID, loan.Drives[x.Shard], op, x.Offset, x.Data)
				<-turns
			})
		}
		running.Wait()
		for i, outcome := range outcomes {
			if outcome == nil {
				continue
			}
			// Only a drive of this node can still touch the buffers, and each such request ends in its own time.
			shard := transfers[i].Shard
			if failed(shard, outcome); err == nil || errors.Is(outcome, device.ErrTimeout) && t.borrower.Near(loan.Drives[shard]) {
				err = errors.Join(err, outcome)
			}
		}
		return err
	}
}

// sources returns the shards of a loan that this node can ask for. Its own come first. The
// others follow by how long they would wait behind what it has asked of their nodes, and data before parity.
func (t *transfer) sources(loan gate.Loan, shardBytes int64) (shards []int) {
	waits, queued := make([]int64, len(loan.Drives)), map[string]int64{}
	for i, a := range loan.Drives {
		if !t.borrower.Reaches(a) {
			continue
		}
		if shards = append(shards, i); !t.borrower.Near(a) {
			queued[a.Node] += shardBytes
			waits[i] = t.borrower.Backlog(a) + queued[a.Node]
		}
	}
	slices.SortStableFunc(shards, func(a, b int) int { return cmp.Compare(waits[a], waits[b]) })
	return shards
}

// isDrives reports whether a request has failed because of its drive, and not of a node, the network or the transfer.
func (t *transfer) isDrives(err error) bool {
	return t.ctx.Err() == nil && !errors.Is(err, device.ErrGone) && !errors.Is(err, device.ErrTimeout) &&
		!errors.Is(err, device.ErrNoSpace) && !errors.Is(err, device.ErrInvalid)
}
