package client

import (
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// readPiece makes one call's worth of a read. On a node a large one comes from the gates, or failing that from the head.
func (f *file) readPiece(dst []byte, offset int64, wait files.Wait) (int, error) {
	c := f.client
	for direct := len(dst) >= content.MinDirect && c.config.Direct.Remote(); ; direct = false {
		k := f.call(&protocol.Read{Offset: offset, Length: int64(len(dst)), Direct: direct})
		k.dst, k.wait = dst, wait
		reply, err := c.do(k)
		if err != nil || !direct || reply.Loan == 0 {
			return k.read, err
		}
		read, damaged := c.config.Direct.Read(c.ctx, reply.Text, offset, dst)
		c.returnLoan(k, protocol.Returned{Loan: reply.Loan, Damaged: damaged})
		if read > 0 {
			return read, nil
		}
	}
}

// returnLoan tells the head, unless the loan has ended with its connection. On the next its number would name another.
func (c *Client) returnLoan(k *call, r protocol.Returned) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if k.conn == c.conn {
		c.release.Loans = append(c.release.Loans, r)
		c.releaseLater()
	}
}
