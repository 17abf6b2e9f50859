package protocol

import (
	"math"
	"strings"
	"syscall"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/namespace/record"
)

// The limits of a call's arguments.
const (
	MaxPageBytes       = 64 << 10
	MaxXattrValueBytes = 64 << 10
	maxXattrNameBytes  = 255
	MaxUploadBytes     = 16 << 20
	MaxUploads         = 8 // on one connection
	maxDigestBytes     = 256
	minEntryBytes      = 24
)

// Request is one call.
type Request struct {
	Args Args
	// Inodes are those that the call names: a directory or a file, and for Link and Rename the new name's directory.
	Inodes []files.Inode
	Handle uint64 // the client numbers its handles itself, from 1
	// By's Call is set exactly if the call Changes something.
	By files.Caller
}

// Args is what one kind of call takes.
type Args interface {
	Message
	operation() operation
}

// operation describes a kind of call.
type operation struct {
	code    uint8 // part of the protocol
	inodes  int
	changes bool
}

// kinds makes the arguments of each kind of call, by its code.
var kinds = [...]func() Args{
	1: args[Lookup], 2: args[Stat], 3: args[Readlink], 4: args[Xattr], 5: args[Xattrs], 6: args[List], 7: args[ReadPage],
	8: args[Space], 9: args[Sync], 10: args[Reclaim], 11: args[Open], 12: args[Create], 13: args[Make], 14: args[Link],
	15: args[Remove], 16: args[Rename], 17: args[Update], 18: args[SetXattr], 19: args[Read], 20: args[Seek], 21: args[Write],
	22: args[Allocate], 23: args[Copy], 24: args[Flush], 25: args[Close], 26: args[Lock], 27: args[Unlock], 28: args[Relock],
	29: args[Resumed], 30: args[Checkpoint], 31: args[End], 32: args[BeginUpload], 33: args[Carry],
}

func args[T any, P interface {
	*T
	Args
}]() Args {
	return P(new(T))
}

// Changes reports whether the call needs a number.
func (r *Request) Changes() bool { return r.Args.operation().changes }

func (r *Request) code(c *coder) {
	var code uint8
	if !c.decoding {
		code = r.Args.operation().code
	}
	if unsigned(c, &code); c.decoding {
		if int(code) >= len(kinds) || kinds[code] == nil {
			c.in.Fail()
			return
		}
		r.Args = kinds[code]()
	}
	r.Args.code(c)
	op := r.Args.operation()
	if c.decoding {
		r.Inodes = make([]files.Inode, op.inodes)
	}
	for i := range op.inodes {
		unsigned(c, &r.Inodes[i])
	}
	unsigned(c, &r.Handle)
	if unsigned(c, &r.By.UID, &r.By.GID, &r.By.PID); !op.changes {
		return
	}
	if c.decoding {
		r.By.Call = new(files.Call)
	}
	unsigned(c, &r.By.Call.Number)
	if c.flags(&r.By.Call.Replay); r.By.Call.Replay {
		codeOutcome(c, &r.By.Call.Outcome)
	}
}

func codeOutcome(c *coder, o *files.Outcome) {
	signed(c, &o.Time)
	if unsigned(c, &o.Moved, &o.Removed); present(c, &o.Appended) {
		sizes(c, &o.Appended.Value)
	}
}

func codeName(c *coder, name *files.Name) {
	unsigned(c, &name.Dir)
	text(c, &name.Name, maxEntryBytes)
}

func codeLock(c *coder, l *filelock.Lock) {
	unsigned(c, &l.Owner.ID, &l.Handle, &l.Start, &l.End)
	unsigned(c, &l.PID)
	unsigned(c, &l.Mode)
	c.flags(&l.Owner.Flock)
	c.require(l.Start <= l.End && l.Mode <= filelock.Exclusive)
}

// codeSpec admits only what a kernel could ask for.
func codeSpec(c *coder, s *files.Spec) {
	unsigned(c, &s.Mode, &s.Umask, &s.Device)
	text(c, &s.Target, maxEntryBytes)
	switch s.Mode &^ 0o7777 {
	case syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK:
		c.require(s.Umask <= 0o7777)
	default:
		c.require(false)
	}
}

func codeXattrName(c *coder, name *string) {
	text(c, name, maxXattrNameBytes)
	c.require(!strings.Contains(*name, "\x00"))
}

// codeSpan admits a range whose end is a number.
func codeSpan(c *coder, offset, length *int64) {
	sizes(c, offset, length)
	c.require(*length <= math.MaxInt64-*offset)
}

// The calls. Each does what the method of files.Session or files.Handle with its name does, unless it says otherwise.
type (
	// Lookup counts a lookup of what it finds.
	Lookup struct{ Name string }
	// Stat returns attributes.
	Stat struct{}
	// Readlink returns a text.
	Readlink struct{}
	// Xattr returns a text.
	Xattr struct{ Name string }
	// Xattrs returns names.
	Xattrs struct{ Privileged bool }
	// List only checks that a directory may be listed. The head keeps nothing open.
	List struct{}
	// ReadPage lists a directory, from a name if the client knows the one that the offset stands for.
	ReadPage struct {
		files.Page
		From files.Optional[string]
	}
	// Space returns the size of the pool or the quota, and its room.
	Space struct{}
	// Sync waits for the drives.
	Sync struct{}
	// Reclaim counts a lookup of an inode from an earlier connection.
	Reclaim struct {
		Inode files.Inode
		At    files.Name
	}
	// Open gives the request's handle a file, unless it has one.
	Open struct {
		Read, Write, Truncate, DropPrivileges, Reopen, Wrote bool
		Held                                                 uint64
	}
	// Create makes a file and opens it, as the request's handle.
	Create struct {
		Name    string
		Spec    files.Spec
		Unnamed bool
	}
	// Make creates anything else.
	Make struct {
		Name string
		Spec files.Spec
	}
	// Link gives a file one more name.
	Link struct{ Name string }
	// Remove is Unlink or Rmdir.
	Remove struct {
		Name      string
		Directory bool
	}
	// Rename moves an entry.
	Rename struct {
		From, To string
		Mode     files.RenameMode
	}
	// Update changes attributes, through the request's handle if it has one.
	Update struct {
		Mode, UID, GID     files.Optional[uint32]
		Size               files.Optional[int64]
		Accessed, Modified files.Optional[record.Time]
		DropPrivileges     bool
	}
	// SetXattr sets or removes an extended attribute.
	SetXattr struct {
		Name, Value string
		Options     files.XattrOptions
		Remove      bool
	}
	// Read returns bulk bytes. If a node asks for it to be Direct, it may return a loan, and its plan as a text, instead.
	Read struct {
		Offset, Length int64
		Direct         bool
	}
	// Seek finds data or a hole.
	Seek struct {
		Offset int64
		Hole   bool
	}
	// Write takes bulk bytes. For a new file it may Then change attributes other than the size, and may try to Flush.
	Write struct {
		Offset                         int64
		Mapped, Append, DropPrivileges bool
		Then                           files.Optional[Update]
		Flush                          bool
		// Upload, unless it is zero, has the bytes instead. Digest is then the file's MD5 up to their end.
		Upload uint64
		Digest string
	}
	// BeginUpload lets a node store the bytes of a Write itself. It returns the file's MD5 up to them, if that is known.
	BeginUpload struct {
		Upload         uint64
		Offset, Length int64
	}
	// Carry writes its bulk bytes to an upload's line, which package direct describes. Without any it returns what it reads there.
	Carry struct {
		Upload uint64
		HangUp bool
	}
	// Allocate extends a file, or punches a hole.
	Allocate struct {
		files.Allocation
		DropPrivileges bool
	}
	// Copy is durable when it is answered, since a replay might not find the same source.
	Copy struct {
		Source           uint64
		From, To, Length int64
		DropPrivileges   bool
	}
	// Flush publishes a file. It may be repeated, and so has no number.
	Flush struct{ Sync bool }
	// Close ends a handle, if there is one.
	Close struct{}
	// Lock takes, releases or tests a lock. The request's tag says whether it may wait for the holder.
	Lock struct {
		filelock.Lock
		Test bool
	}
	// Unlock releases a process's locks on a file.
	Unlock struct{ Owner uint64 }
	// Relock states all of the client's locks on a file.
	Relock struct{ Locks []filelock.Lock }
	// Resumed ends the client's resumption. The head closes the handles that it doesn't keep.
	Resumed struct{ Keep []uint64 }
	// Checkpoint makes durable what has been answered, so that the client can forget it.
	Checkpoint struct{ Floor uint64 }
	// End ends the session.
	End struct{}
)

func (*Lookup) operation() operation      { return operation{code: 1, inodes: 1} }
func (*Stat) operation() operation        { return operation{code: 2, inodes: 1} }
func (*Readlink) operation() operation    { return operation{code: 3, inodes: 1} }
func (*Xattr) operation() operation       { return operation{code: 4, inodes: 1} }
func (*Xattrs) operation() operation      { return operation{code: 5, inodes: 1} }
func (*List) operation() operation        { return operation{code: 6, inodes: 1} }
func (*ReadPage) operation() operation    { return operation{code: 7, inodes: 1} }
func (*Space) operation() operation       { return operation{code: 8} }
func (*Sync) operation() operation        { return operation{code: 9} }
func (*Reclaim) operation() operation     { return operation{code: 10} }
func (a *Open) operation() operation      { return operation{code: 11, inodes: 1, changes: a.Truncate} }
func (*Create) operation() operation      { return operation{code: 12, inodes: 1, changes: true} }
func (*Make) operation() operation        { return operation{code: 13, inodes: 1, changes: true} }
func (*Link) operation() operation        { return operation{code: 14, inodes: 2, changes: true} }
func (*Remove) operation() operation      { return operation{code: 15, inodes: 1, changes: true} }
func (*Rename) operation() operation      { return operation{code: 16, inodes: 2, changes: true} }
func (*Update) operation() operation      { return operation{code: 17, inodes: 1, changes: true} }
func (*SetXattr) operation() operation    { return operation{code: 18, inodes: 1, changes: true} }
func (*Read) operation() operation        { return operation{code: 19} }
func (*Seek) operation() operation        { return operation{code: 20} }
func (*Write) operation() operation       { return operation{code: 21, changes: true} }
func (*Allocate) operation() operation    { return operation{code: 22, changes: true} }
func (*Copy) operation() operation        { return operation{code: 23, changes: true} }
func (*Flush) operation() operation       { return operation{code: 24} }
func (*Close) operation() operation       { return operation{code: 25} }
func (*Lock) operation() operation        { return operation{code: 26} }
func (*Unlock) operation() operation      { return operation{code: 27} }
func (*Relock) operation() operation      { return operation{code: 28, inodes: 1} }
func (*Resumed) operation() operation     { return operation{code: 29} }
func (*Checkpoint) operation() operation  { return operation{code: 30} }
func (*End) operation() operation         { return operation{code: 31} }
func (*BeginUpload) operation() operation { return operation{code: 32} }
func (*Carry) operation() operation       { return operation{code: 33} }

func (*Stat) code(*coder)     {}
func (*Readlink) code(*coder) {}
func (*List) code(*coder)     {}
func (*Space) code(*coder)    {}
func (*Sync) code(*coder)     {}
func (*Close) code(*coder)    {}
func (*End) code(*coder)      {}

func (a *Lookup) code(c *coder)     { text(c, &a.Name, maxEntryBytes) }
func (a *Link) code(c *coder)       { text(c, &a.Name, maxEntryBytes) }
func (a *Xattr) code(c *coder)      { codeXattrName(c, &a.Name) }
func (a *Xattrs) code(c *coder)     { c.flags(&a.Privileged) }
func (a *Flush) code(c *coder)      { c.flags(&a.Sync) }
func (a *Unlock) code(c *coder)     { unsigned(c, &a.Owner) }
func (a *Checkpoint) code(c *coder) { unsigned(c, &a.Floor) }
func (a *Resumed) code(c *coder)    { numbers(c, &a.Keep, MaxOpenFiles+CallTags) }

func (a *ReadPage) code(c *coder) {
	unsigned(c, &a.Offset)
	sizes(c, &a.Bytes, &a.EntryBytes)
	c.require(a.Bytes <= MaxPageBytes && a.EntryBytes >= minEntryBytes && a.EntryBytes <= MaxPageBytes)
	if c.flags(&a.Lookup); present(c, &a.From) {
		text(c, &a.From.Value, maxEntryBytes)
	}
}

func (a *Reclaim) code(c *coder) {
	unsigned(c, &a.Inode)
	codeName(c, &a.At)
}

func (a *Open) code(c *coder) {
	c.flags(&a.Read, &a.Write, &a.Truncate, &a.DropPrivileges, &a.Reopen, &a.Wrote)
	unsigned(c, &a.Held)
}

func (a *Create) code(c *coder) {
	text(c, &a.Name, maxEntryBytes)
	codeSpec(c, &a.Spec)
	c.flags(&a.Unnamed)
	c.require(a.Spec.Mode&syscall.S_IFMT == syscall.S_IFREG)
}

func (a *Make) code(c *coder) {
	text(c, &a.Name, maxEntryBytes)
	codeSpec(c, &a.Spec)
}

func (a *Remove) code(c *coder) {
	text(c, &a.Name, maxEntryBytes)
	c.flags(&a.Directory)
}

func (a *Rename) code(c *coder) {
	text(c, &a.From, maxEntryBytes)
	text(c, &a.To, maxEntryBytes)
	unsigned(c, &a.Mode)
	c.require(a.Mode <= files.Exchange)
}

func (a *Update) code(c *coder) {
	c.flags(&a.Mode.Set, &a.UID.Set, &a.GID.Set, &a.Size.Set, &a.Accessed.Set, &a.Modified.Set, &a.DropPrivileges)
	unsigned(c, &a.Mode.Value, &a.UID.Value, &a.GID.Value)
	sizes(c, &a.Size.Value)
	signed(c, &a.Accessed.Value, &a.Modified.Value)
}

func (a *SetXattr) code(c *coder) {
	codeXattrName(c, &a.Name)
	text(c, &a.Value, MaxXattrValueBytes)
	c.flags(&a.Options.MustBeNew, &a.Options.MustExist, &a.Options.DropSetGID, &a.Remove)
}

func (a *Read) code(c *coder) {
	codeSpan(c, &a.Offset, &a.Length)
	c.require(a.Length <= MaxBulkBytes)
	c.flags(&a.Direct)
}

func (a *Seek) code(c *coder) {
	signed(c, &a.Offset)
	c.flags(&a.Hole)
}

func (a *BeginUpload) code(c *coder) {
	unsigned(c, &a.Upload)
	codeSpan(c, &a.Offset, &a.Length)
	c.require(a.Upload != 0 && a.Length > 0 && a.Length <= MaxUploadBytes)
}

func (a *Carry) code(c *coder) {
	unsigned(c, &a.Upload)
	c.flags(&a.HangUp)
}

func (a *Write) code(c *coder) {
	sizes(c, &a.Offset)
	if unsigned(c, &a.Upload); a.Upload != 0 {
		text(c, &a.Digest, maxDigestBytes)
	}
	if c.flags(&a.Mapped, &a.Append, &a.DropPrivileges, &a.Then.Set, &a.Flush); a.Then.Set {
		a.Then.Value.code(c)
		c.require(!a.Then.Value.Size.Set && !a.Append) // so that the write can be made twice
	}
}

func (a *Allocate) code(c *coder) {
	codeSpan(c, &a.Offset, &a.Length)
	c.flags(&a.Zero, &a.KeepSize, &a.DropPrivileges)
}

func (a *Copy) code(c *coder) {
	unsigned(c, &a.Source)
	sizes(c, &a.From, &a.To, &a.Length)
	c.flags(&a.DropPrivileges)
	c.require(a.Length <= math.MaxInt32)
}

func (a *Lock) code(c *coder) {
	codeLock(c, &a.Lock)
	c.flags(&a.Test)
}

func (a *Relock) code(c *coder) {
	list(c, &a.Locks, filelock.MaxPerFile, func(l *filelock.Lock) { codeLock(c, l) })
}
