package forward

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/grid/direct"
	"github.com/basaltstore/basalt/s3api"
	"github.com/basaltstore/basalt/s3api/server"
)

// errTransferEnded means that the head's handler has gone on to its answer.
var errTransferEnded = errors.New("the head has ended the transfer")

// line carries the messages of a direct transfer as frames of its own kind.
type line struct {
	*wire
	left int // of the current frame
	// other deals with a frame of another kind, whose header is still unread.
	other func(kind) error
	err   error
}

func (l *line) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && l.err == nil; {
		n := min(len(rest), maxDataBytes)
		l.err, rest = l.putBytes(kindTransfer, rest[:n]), rest[n:]
	}
	if l.err == nil && len(l.out) > 0 {
		l.err = l.send()
	}
	if l.err != nil {
		return 0, l.err
	}
	return len(p), nil
}

func (l *line) Read(p []byte) (n int, _ error) {
	for l.err == nil && l.left == 0 {
		var first []byte
		switch first, l.err = l.in.Peek(1); {
		case l.err != nil:
		case kind(first[0]) == kindTransfer:
			_, l.left, l.err = l.next()
		default:
			l.err = l.other(kind(first[0]))
		}
	}
	if l.err == nil {
		n, l.err = l.in.Read(p[:min(len(p), l.left)])
		l.left -= n
	}
	return n, l.err
}

// Direct is what the handler calls for the node that has the client. A request has one transfer at most.
func (w *remoteWriter) Direct() s3api.Direct {
	s := w.served
	if s.lender == nil || s.body.asked || w.line != nil {
		return nil
	}
	w.line = &line{wire: s.wire, other: unexpected}
	return direct.Head{Line: w.line, Lender: s.lender}
}

// transfer carries out a direct transfer, whose first frame has so many bytes.
func (x *exchange) transfer(length int) error {
	if x.reservePiece() != nil {
		x.account.Charge(pieceBytes) // a transfer that the head has begun isn't cut off for memory
		x.reserved = pieceBytes
	}
	ctx, cancel := context.WithCancel(x.r.Context())
	defer cancel()
	defer context.AfterFunc(x.session.ctx, cancel)()
	upload := server.UploadOf(x.w)
	defer upload.Resume()
	l := &line{wire: x.conn.wire, left: length, other: x.duringTransfer}
	err := x.node.settings.Direct.Serve(ctx, l, direct.Client{
		Body: x.r.Body, Interrupt: upload.Interrupt, Answer: (*answerWriter)(x), AwaitRoom: func() error { return x.account.AwaitClient(x.reserved) },
	})
	if errors.Is(l.err, errTransferEnded) {
		return nil
	}
	return err
}

// duringTransfer takes in the answer's head, and leaves any other frame for after the transfer.
func (x *exchange) duringTransfer(k kind) error {
	if k != kindAnswer {
		return errTransferEnded
	}
	_, length, err := x.conn.next()
	if err != nil {
		return err
	}
	return x.relay(k, length)
}

// answerWriter writes the body of an exchange's answer.
type answerWriter exchange

func (w *answerWriter) Write(p []byte) (int, error) {
	if err := (*exchange)(w).write(p); err != nil {
		return 0, err
	}
	return len(p), nil
}
