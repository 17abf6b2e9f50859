package simulation

import (
	"errors"
	"path"
	"syscall"

	"github.com/basaltstore/basalt/appliance/files"
)

// descriptor is a file that a program has open.
type descriptor struct {
	files.File
	kernel *kernel
	inode  *inode
	held   []*inode // its path
}

func (c *call) describe(n *inode, f files.File) *descriptor {
	if !f.KeepsPages() {
		c.changed(n)
		c.dropPages(n)
	}
	d := &descriptor{File: f, kernel: c.kernel, inode: n, held: c.held}
	c.held = nil
	return d
}

func (k *kernel) open(name string, o files.OpenOptions) (d *descriptor, _ error) {
	err := k.on(name, func(c *call, n *inode) error {
		if o.Truncate {
			n.lock.Lock()
			defer n.lock.Unlock()
		}
		f, err := k.mount.Open(n.id, o)
		if err != nil {
			return err
		}
		if d = c.describe(n, f); o.Truncate {
			k.mu.Lock()
			defer k.mu.Unlock()
			k.dropAttr(n.id)
			n.attr.Size = 0
			clear(n.pages)
		}
		return nil
	})
	return d, err
}

const newFileMode = syscall.S_IFREG | 0o644

func (k *kernel) create(name string) (d *descriptor, _ error) {
	err := k.in(name, func(c *call, dir *inode, base string) error {
		asked := k.ask()
		f, attr, err := k.mount.Create(dir.id, base, files.Spec{Mode: newFileMode})
		if err == nil {
			d = c.describe(c.enter(dir, base, attr, asked), f)
		}
		return err
	})
	return d, err
}

// createUnnamed is O_TMPFILE, in the directory of a path.
func (k *kernel) createUnnamed(beside string) (d *descriptor, _ error) {
	err := k.on(path.Dir(beside), func(c *call, dir *inode) error {
		asked := k.ask()
		f, attr, err := k.mount.CreateUnnamed(dir.id, files.Spec{Mode: newFileMode})
		if err == nil {
			d = c.describe(c.enter(dir, "", attr, asked), f)
		}
		return err
	})
	return d, err
}

func (k *kernel) readFile(name string) ([]byte, error) {
	d, err := k.open(name, files.OpenOptions{Read: true})
	if err != nil {
		return nil, err
	}
	data, err := d.readAll()
	return data, errors.Join(err, d.close())
}

// close reports the failure of the release too, which a real program would find only in the log.
func (d *descriptor) close() error {
	defer d.kernel.releaseAll(d.held)
	err := d.Flush()
	d.Unlock(processOwner)
	return errors.Join(err, d.Close())
}

// readAll goes by the cached size and pages.
func (d *descriptor) readAll() (data []byte, _ error) {
	k, n := d.kernel, d.inode
	attr, err := k.attrOf(n)
	if err != nil {
		return nil, err
	}
	n.paging.Lock()
	defer n.paging.Unlock()
	for offset := int64(0); offset < attr.Size; offset += pageBytes {
		k.mu.Lock()
		page := n.pages[offset]
		k.mu.Unlock()
		if page == nil {
			if page, err = d.readAhead(offset); err != nil {
				return nil, err
			}
		}
		if data = append(data, page...); len(page) < pageBytes {
			break
		}
	}
	return data[:min(int64(len(data)), attr.Size)], nil
}

// readAhead caches several pages, and returns the first.
func (d *descriptor) readAhead(offset int64) ([]byte, error) {
	buffer := make([]byte, 16*pageBytes)
	read, err := d.Read(buffer, offset, nil)
	if err != nil {
		return nil, err
	}
	d.kernel.mu.Lock()
	defer d.kernel.mu.Unlock()
	for at := 0; at < read; at += pageBytes {
		d.inode.pages[offset+int64(at)] = buffer[at:min(at+pageBytes, read)]
	}
	return buffer[:min(pageBytes, read)], nil
}

// change runs a request that alters the bytes, and that returns up to where the file reaches at least.
func (d *descriptor) change(request func(size int64) (end int64, _ error)) error {
	k, n := d.kernel, d.inode
	n.lock.Lock()
	defer n.lock.Unlock()
	n.paging.Lock()
	defer n.paging.Unlock()
	k.mu.Lock()
	size := n.attr.Size
	k.mu.Unlock()
	end, err := request(size)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.dropAttr(n.id)
	if clear(n.pages); err == nil {
		n.attr.Size = max(n.attr.Size, end)
	}
	return err
}

func (d *descriptor) write(data []byte, offset int64) error {
	return d.change(func(int64) (int64, error) {
		return offset + int64(len(data)), d.WriteAt(data, offset, files.WriteOptions{})
	})
}

// append writes where the kernel believes the file to end.
func (d *descriptor) append(data []byte) error {
	return d.change(func(size int64) (int64, error) {
		return size + int64(len(data)), d.WriteAt(data, size, files.WriteOptions{Append: true})
	})
}
