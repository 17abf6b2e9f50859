package direct

import (
	"context"
	"hash"
	"io"

	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/s3api"
)

// Take has a node's mount store so many plain bytes in an intake.
func (h Head) Take(ctx context.Context, in *content.Intake, size int64) error {
	_, err := h.Receive(ctx, in, s3api.Upload{Size: size})
	return err
}

// Write is the node's side of Take. It feeds the bytes to digest, unless that is nil. Only the head knows whether it has succeeded.
func (n *Node) Write(ctx context.Context, line io.ReadWriter, plain io.Reader, digest hash.Hash) error {
	client := Client{Body: plain, Interrupt: func() {}, plain: true}
	if digest != nil {
		client.hashes = []hash.Hash{digest}
	}
	return n.Serve(ctx, line, client)
}
