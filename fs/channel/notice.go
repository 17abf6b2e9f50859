package channel

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"
)

// The codes of linux/fuse.h's enum fuse_notify_code.
const (
	invalidateInode = 2
	invalidateEntry = 3
)

// expireOnly is FUSE_EXPIRE_ONLY, and hasExpireOnly is FUSE_HAS_EXPIRE_ONLY as a bit of struct fuse_init_in's flags2.
const (
	expireOnly    = 1
	hasExpireOnly = 1 << (35 - 32)
	initFlags2At  = 40 + 16
)

func (c *Channel) noteInit(request []byte) {
	c.canExpire.Store(len(request) >= initFlags2At+4 && binary.NativeEndian.Uint32(request[initFlags2At:])&hasExpireOnly != 0)
}

// CanExpire reports whether the kernel can expire an entry without dropping it, as Linux can from 6.5 on.
func (c *Channel) CanExpire() bool { return c.canExpire.Load() }

// DropEntry makes the kernel forget what a name in a directory stands for, or
// that it stands for nothing. It waits for the requests that hold the directory,
// so an answer that was on its way is dropped too. With expire, which needs CanExpire,
// the kernel keeps the entry and asks again before it uses it.
func (c *Channel) DropEntry(dir uint64, name string, expire bool) {
	flags := uint32(0)
	if expire {
		flags = expireOnly
	}
	body := binary.NativeEndian.AppendUint64(nil, dir)
	body = binary.NativeEndian.AppendUint32(body, uint32(len(name)))
	body = binary.NativeEndian.AppendUint32(body, flags)
	// It fails if the kernel has no such entry, or if no path can spell the name.
	_ = c.notify(invalidateEntry, append(append(body, name...), 0))
}

// DropInode makes the kernel forget an inode's attributes, and if asked its
// pages, after it has handed over those that are dirty. It returns false if the
// kernel doesn't have the inode.
func (c *Channel) DropInode(node uint64, pages bool) bool {
	return !errors.Is(c.notify(invalidateInode, inodeNotice(node, pages)), unix.ENOENT)
}

// DropAttributes is DropInode without the pages, for a request on that inode to call before it is
// answered. It waits for nothing: the kernel takes no lock that a request holds, and a channel that is being silenced is left alone.
func (c *Channel) DropAttributes(node uint64) {
	if c.notifying.TryRLock() {
		defer c.notifying.RUnlock()
		_ = c.send(invalidateInode, inodeNotice(node, false)) // it fails only if the mount is gone
	}
}

func inodeNotice(node uint64, pages bool) []byte {
	offset := ^uint64(0) // negative: no pages
	if pages {
		offset = 0
	}
	body := binary.NativeEndian.AppendUint64(nil, node)
	body = binary.NativeEndian.AppendUint64(body, offset)
	return binary.NativeEndian.AppendUint64(body, 0) // to the end
}

func (c *Channel) notify(code uint32, body []byte) error {
	c.notifying.RLock()
	defer c.notifying.RUnlock()
	return c.send(code, body)
}

// send writes a body after a struct fuse_out_header that answers no request. The caller holds notifying.
func (c *Channel) send(code uint32, body []byte) error {
	const headerBytes = 16
	var header [headerBytes]byte
	binary.NativeEndian.PutUint32(header[0:], uint32(headerBytes+len(body)))
	binary.NativeEndian.PutUint32(header[4:], code)
	if c.silent {
		return nil
	}
	_, err := unix.Writev(c.device, [][]byte{header[:], body})
	return err
}
