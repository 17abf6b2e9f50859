package client

import (
	"strings"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/grid/mount/protocol"
)

// The methods in this file implement files.Names and files.Attributes.

func on(args protocol.Args, by files.Caller, inodes ...files.Inode) *call {
	return &call{Request: protocol.Request{Args: args, Inodes: inodes, By: by}}
}

func attrOf(reply *protocol.Reply, err error) (files.Attr, error) {
	if err != nil {
		return files.Attr{}, err
	}
	return reply.Attr.Value, nil
}

// naming has a call count a lookup of what its reply names.
func (c *Client) naming(k *call, dir files.Inode, name string) *call {
	k.then = func(reply *protocol.Reply) {
		c.found(&reply.Attr.Value, files.Name{Dir: dir, Name: name}, k.asked)
		c.noteDirectory(k, reply)
	}
	return k
}

// noteDirectory needs c.mu.
func (c *Client) noteDirectory(k *call, reply *protocol.Reply) {
	if reply.Directory.Set {
		c.directory, c.directoryState = reply.Directory.Value, k.asked
	}
}

// Lookup finds a name.
func (c *Client) Lookup(parent files.Inode, name string) (files.Attr, error) {
	correct := c.streaming()
	attr, err := attrOf(c.do(c.naming(on(&protocol.Lookup{Name: name}, files.Caller{}, parent), parent, name)))
	correct(&attr)
	return attr, err
}

// Make creates anything but an open file.
func (c *Client) Make(parent files.Inode, name string, spec files.Spec) (files.Attr, error) {
	return attrOf(c.change(c.naming(on(&protocol.Make{Name: name, Spec: spec}, spec.Caller, parent), parent, name), 0))
}

// Link gives a file one more name.
func (c *Client) Link(by files.Caller, id, parent files.Inode, name string) (files.Attr, error) {
	return attrOf(c.change(c.naming(on(&protocol.Link{Name: name}, by, id, parent), parent, name), 0))
}

// Unlink removes a file's name.
func (c *Client) Unlink(by files.Caller, parent files.Inode, name string) error {
	return c.remove(by, parent, &protocol.Remove{Name: name})
}

// Rmdir removes an empty directory.
func (c *Client) Rmdir(by files.Caller, parent files.Inode, name string) error {
	return c.remove(by, parent, &protocol.Remove{Name: name, Directory: true})
}

func (c *Client) remove(by files.Caller, parent files.Inode, args *protocol.Remove) error {
	k := on(args, by, parent)
	k.then = func(reply *protocol.Reply) {
		c.directoryState = cacheState{}
		c.noteDirectory(k, reply)
	}
	_, err := c.change(k, 0)
	return err
}

// Rename moves an entry.
func (c *Client) Rename(by files.Caller, from, to files.Name, mode files.RenameMode) error {
	k := on(&protocol.Rename{From: from.Name, To: to.Name, Mode: mode}, by, from.Dir, to.Dir)
	k.then = func(reply *protocol.Reply) {
		// The kernel moves its entries, with their timeouts.
		c.directoryState = cacheState{}
		c.moved(reply.Outcome.Moved, to)
		c.trust(reply.Outcome.Moved, to, c.now())
		if mode == files.Exchange {
			c.moved(reply.Outcome.Removed, from)
			c.trust(reply.Outcome.Removed, from, c.now())
		}
	}
	_, err := c.change(k, 0)
	return err
}

// Stat returns an inode's attributes.
func (c *Client) Stat(id files.Inode) (files.Attr, error) {
	c.mu.Lock()
	attr, known := c.directory, c.directory.Inode == id && c.holds(c.directoryState)
	if known {
		c.offer(&attr, files.Name{}, c.directoryState)
	}
	c.mu.Unlock()
	if known {
		return attr, nil
	}
	k := on(&protocol.Stat{}, files.Caller{}, id)
	k.then = func(reply *protocol.Reply) { c.offer(&reply.Attr.Value, files.Name{}, k.asked) }
	return attrOf(c.do(k))
}

// Update changes an inode's attributes.
func (c *Client) Update(id files.Inode, u files.Update) (files.Attr, error) {
	if attr, gathered := c.gatherUpdate(id, &u); gathered {
		return attr, nil
	}
	k := on(&protocol.Update{
		Mode: u.Mode, UID: u.UID, GID: u.GID, Size: u.Size, Accessed: u.Accessed, Modified: u.Modified, DropPrivileges: u.DropPrivileges,
	}, u.Caller, id)
	if through, ok := u.Through.(*file); ok {
		k.file, k.Handle = through, through.number
	}
	k.wait, k.then = u.Wait, func(reply *protocol.Reply) {
		if k.file != nil && u.Size.Set {
			k.file.changedBy(u.PID)
		}
		c.offer(&reply.Attr.Value, files.Name{}, k.asked)
	}
	return attrOf(c.change(k, id))
}

// Readlink returns a symbolic link's target.
func (c *Client) Readlink(id files.Inode) ([]byte, error) {
	reply, err := c.do(on(&protocol.Readlink{}, files.Caller{}, id))
	if err != nil {
		return nil, err
	}
	return []byte(reply.Text), nil
}

// Xattr returns an extended attribute. Kernels ask for some before each write and for each line of ls -l, mostly in vain.
func (c *Client) Xattr(id files.Inode, name string) (string, error) {
	c.mu.Lock()
	known := c.inodes[id]
	absent := known != nil && c.holds(known.plain) && !strings.HasPrefix(name, "user.")
	c.mu.Unlock()
	if absent {
		return "", fault.NoAttribute
	}
	reply, err := c.do(on(&protocol.Xattr{Name: name}, files.Caller{}, id))
	if err != nil {
		return "", err
	}
	return reply.Text, nil
}

// Xattrs lists the extended attributes.
func (c *Client) Xattrs(id files.Inode, privileged bool) ([]string, error) {
	reply, err := c.do(on(&protocol.Xattrs{Privileged: privileged}, files.Caller{}, id))
	if err != nil {
		return nil, err
	}
	return reply.Names, nil
}

// SetXattr sets an extended attribute.
func (c *Client) SetXattr(by files.Caller, id files.Inode, name, value string, o files.XattrOptions) error {
	return c.changeXattr(by, id, &protocol.SetXattr{Name: name, Value: value, Options: o})
}

// RemoveXattr removes an extended attribute.
func (c *Client) RemoveXattr(by files.Caller, id files.Inode, name string) error {
	return c.changeXattr(by, id, &protocol.SetXattr{Name: name, Remove: true})
}

func (c *Client) changeXattr(by files.Caller, id files.Inode, args *protocol.SetXattr) error {
	k := on(args, by, id)
	k.then = func(*protocol.Reply) { c.notices++ } // an answer that is on its way may still call the inode plain
	_, err := c.change(k, id)
	return err
}

// Space returns the bytes that files can use.
func (c *Client) Space() (total, free int64, err error) {
	reply, err := c.do(on(&protocol.Space{}, files.Caller{}))
	if err != nil {
		return 0, 0, err
	}
	return reply.Total, reply.Free, nil
}

// Sync waits until every change to names and attributes is on the drives. It fails once if some may have been lost with a session.
func (c *Client) Sync() error {
	_, err := c.do(on(&protocol.Sync{}, files.Caller{}))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.changes.lost && err == nil {
		c.changes.lost, err = false, errEvicted()
	}
	return err
}

// directory is an open directory. Its position is all in the client, so it outlasts any head.
type directory struct {
	client *Client
	inode  files.Inode

	mu       sync.Mutex
	position files.Position
}

// List opens a directory.
func (c *Client) List(id files.Inode) (files.Directory, error) {
	_, err := c.do(on(&protocol.List{}, files.Caller{}, id))
	return &directory{client: c, inode: id}, err
}

func (d *directory) Read(page files.Page) ([]files.Entry, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.position.AtEnd(page.Offset) {
		return nil, nil
	}
	args := &protocol.ReadPage{Page: page}
	args.Bytes = min(page.Bytes, protocol.MaxPageBytes)
	args.From.Value, args.From.Set = d.position.From(page.Offset)
	k := on(args, files.Caller{}, d.inode)
	k.then = func(reply *protocol.Reply) {
		for i := range reply.Entries {
			if entry := &reply.Entries[i]; entry.LookedUp {
				d.client.found(&entry.Attr, files.Name{Dir: d.inode, Name: entry.Name}, k.asked)
			}
		}
	}
	correct := d.client.streaming()
	reply, err := d.client.do(k)
	if err != nil {
		return nil, err
	}
	for i := range reply.Entries {
		if entry := &reply.Entries[i]; entry.LookedUp {
			correct(&entry.Attr)
		}
	}
	d.position = reply.Position
	return reply.Entries, nil
}
