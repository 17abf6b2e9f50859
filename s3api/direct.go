package s3api

import (
	"context"
	"hash"
	"io"

	"github.com/basaltstore/basalt/appliance/base/checksum"
	"github.com/basaltstore/basalt/appliance/base/checksum/md5lanes"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/s3api/signature"
)

// Direct is the node that has a request's client, if that is another one. The handler hands it the two steps
// that move a large body, and does all the rest itself. A ResponseWriter offers it by a method Direct, which may return nil.
type Direct interface {
	// Receive has the node read the body and store it in the intake. The receipt counts its bytes after an error too.
	Receive(context.Context, *content.Intake, Upload) (Receipt, error)
	// Send has the node send the outlet's range.
	Send(context.Context, *content.Outlet, Answer) (Delivery, error)
}

// Answer is the handler's part in a download that another node sends.
type Answer interface {
	// Begin writes the head. It is called once the first bytes have been read, so that damage there gets a proper error.
	Begin()
	// AwaitRoom waits for the node, and holds next to no memory meanwhile.
	content.Pacer
}

// Delivery says how a download has gone.
type Delivery struct {
	Sent int64
	Gone bool // the client has stopped taking it
}

// Upload is all that it takes to read a request's body.
type Upload struct {
	Size      int64                 // without the framing; -1 if it isn't declared
	Signed    []byte                // the SHA-256 that it must have, if it is signed as a whole
	Chunked   bool                  // it is aws-chunked
	Chain     *signature.ChainState // nil unless its chunks are signed
	Trailer   string                // the name of its trailing header
	Algorithm checksum.Algorithm    // of the checksum to compute
}

// Receipt is what has been learned from a body.
type Receipt struct {
	Received int64
	MD5, Sum []byte
	Trailer  string
}

// Read takes the framing off a body, and verifies it just as the handler would. consume must read the plain
// bytes to their end, and feed them to the hashes.
func (u Upload) Read(body io.Reader, digests *md5lanes.Group, consume func(io.Reader, []hash.Hash) error) (Receipt, error) {
	p := &payload{source: body, size: u.Size, answer: new(response)}
	switch {
	case u.Chunked && u.Chain != nil:
		p.unchunk(u.Chain.Resume(), u.Trailer)
	case u.Chunked:
		p.unchunk(nil, u.Trailer)
	case u.Signed != nil:
		p.expect(u.Signed)
	}
	stream := digests.New()
	defer stream.Close()
	hashes := []hash.Hash{stream}
	if u.Algorithm != checksum.None {
		hashes = append(hashes, u.Algorithm.New())
	}
	if err := consume(p, hashes); err != nil {
		return Receipt{Received: p.received}, err
	}
	receipt := Receipt{Received: p.received, MD5: stream.Sum(nil), Trailer: p.trailer()}
	if u.Algorithm != checksum.None {
		receipt.Sum = hashes[1].Sum(nil)
	}
	return receipt, nil
}

// direct returns the node that has the client, if a body of this length is better moved by it. Otherwise it returns nil.
func (r *response) direct(length int64) Direct {
	if length >= 0 && length < content.MinDirect {
		return nil
	}
	if remote, ok := r.out.(interface{ Direct() Direct }); ok {
		return remote.Direct()
	}
	return nil
}

// offerDirect lets the core have an unread body taken in by the node that has the client.
func (r *request) offerDirect(body *objects.Body) {
	node := r.direct(body.Size)
	if node == nil {
		return
	}
	body.Direct = func(ctx context.Context, in *content.Intake, algorithm checksum.Algorithm) (objects.Digests, error) {
		p := &r.body
		u := Upload{Size: p.size, Signed: p.signed, Chunked: p.chunks != nil, Trailer: p.framing.Trailer, Algorithm: algorithm}
		if chain, signed := p.framing.Signatures.(*signature.Chain); signed {
			u.Chain = chain.State()
		}
		receipt, err := node.Receive(ctx, in, u)
		p.received, p.remoteTrailer = receipt.Received, receipt.Trailer
		return objects.Digests{MD5: receipt.MD5, Sum: receipt.Sum}, err
	}
}

// send writes the selected bytes of an object, or has the node that has the client do so.
func (r *request) send(o *objects.Opened, body *lateHead) error {
	s := body.selection
	node := r.direct(s.Length)
	if node == nil || !o.OnDrives() {
		return o.Send(r.ctx, body, s.Offset, s.Length)
	}
	outlet, err := o.Outlet(s.Offset, s.Length)
	if err != nil {
		return err
	}
	delivery, err := node.Send(r.ctx, outlet, body)
	r.sent, r.gone = delivery.Sent, delivery.Gone
	return err
}
