package protocol

import (
	"errors"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
)

// ErrFetching fails a change whose file is still on its way from a cloud pool. The client makes it again under a
// new number, since a call that waited would keep its session's floor down.
var ErrFetching = errors.New("the file's bytes are on their way from a cloud pool")

// Reply answers a Request. Each kind of call sets only the fields that it has a use for.
type Reply struct {
	// Unknown is an inode that the client must reclaim first. Nothing has been done.
	Unknown files.Optional[files.Inode]
	// Err is why the call has failed.
	Err error

	// Outcome is what a replay of the change must repeat, unless it is Durable already.
	Outcome files.Outcome
	Durable bool

	Attr files.Optional[files.Attr]
	// Directory is the attributes of the directory in which something was created.
	Directory files.Optional[files.Attr]
	// At is where the head has the file that was opened or changed.
	At files.Name
	// StalePages says that the kernel hasn't yet dropped what others have changed in the file that was opened.
	StalePages        bool
	DroppedPrivileges bool
	// Flushed says that a Write's flush has succeeded. If not, a Flush of its own tells why.
	Flushed bool

	Offset      int64 // that Seek found, or the length that was copied
	Total, Free int64
	Loan        uint64 // of a Read, which a Release must return
	Text        string
	Names       []string
	Entries     []files.Entry
	Position    files.Position
	Lock        filelock.Lock
	Unsaved     []files.Inode // the files that a Checkpoint could not save
}

func (r *Reply) code(c *coder) {
	if present(c, &r.Unknown) {
		unsigned(c, &r.Unknown.Value)
		return
	}
	c.flags(&r.Durable, &r.StalePages, &r.DroppedPrivileges, &r.Position.Ended, &r.Flushed)
	if codeError(c, &r.Err); r.Err != nil {
		return
	}
	codeOutcome(c, &r.Outcome)
	for _, attr := range [...]*files.Optional[files.Attr]{&r.Attr, &r.Directory} {
		if present(c, attr) {
			codeAttr(c, &attr.Value)
		}
	}
	codeName(c, &r.At)
	sizes(c, &r.Offset, &r.Total, &r.Free)
	unsigned(c, &r.Loan)
	text(c, &r.Text, MaxBodyBytes)
	list(c, &r.Names, MaxPageBytes, func(name *string) { text(c, name, maxXattrNameBytes) })
	list(c, &r.Entries, MaxPageBytes/minEntryBytes, func(e *files.Entry) {
		codeAttr(c, &e.Attr)
		text(c, &e.Name, maxEntryBytes)
		unsigned(c, &e.Next)
		c.flags(&e.LookedUp)
	})
	unsigned(c, &r.Position.First)
	list(c, &r.Position.Resume, MaxPageBytes/minEntryBytes, func(name *string) { text(c, name, maxEntryBytes) })
	codeLock(c, &r.Lock)
	numbers(c, &r.Unsaved, MaxBodyBytes)
}

func codeAttr(c *coder, a *files.Attr) {
	unsigned(c, &a.Inode)
	unsigned(c, &a.Mode, &a.Links, &a.UID, &a.GID, &a.Device)
	signed(c, &a.Size, &a.Allocated)
	signed(c, &a.Accessed, &a.Modified, &a.Changed)
	c.flags(&a.Plain, &a.Uncacheable)
}

// errorKinds are the errors that a mount tells apart. The place of each is its number in the protocol,
// so new ones go at the end. A client takes one that it doesn't know for the first.
var errorKinds = [...]error{
	1: fault.Internal, fault.Full, fault.Quota, fault.TooManyBuckets, fault.ReadOnly, fault.Denied, fault.NotAllowed,
	fault.KeyRequired, fault.KeyMismatch, fault.Locked, fault.Compliance, fault.ComplianceClass, fault.NotPermitted,
	fault.BucketState, fault.KeyUnavailable, fault.Archived, fault.InvalidArgument, fault.InvalidRequest, fault.InvalidTag,
	fault.Malformed, fault.InvalidBucketName, fault.TooLarge, fault.MetadataTooLarge, fault.NameTooLong, fault.NoSuchBucket,
	fault.NoSuchKey, fault.NoSuchVersion, fault.Exists, fault.BucketExists, fault.BucketOwned, fault.NotEmpty,
	fault.BucketNotEmpty, fault.NotDirectory, fault.IsDirectory, fault.CrossDevice, fault.NotSupported, fault.NoAttribute,
	fault.NoData, fault.TooManyLinks, fault.Stale, fault.WouldBlock, fault.SlowDown, fault.Unavailable, fault.Damaged, fault.Conflict,
	filelock.ErrHeld, filelock.ErrDeadlock, filelock.ErrInterrupted, filelock.ErrTooMany, files.ErrTooManyOpen, ErrFetching,
}

// kindOf returns an error's number, and the words that a client may be shown.
func kindOf(err error) (kind uint32, words string) {
	if shown, ok := errors.AsType[*fault.Error](err); ok {
		words = Printable(shown.Message)
	}
	index := slices.Index(errorKinds[:], error(fault.CodeOf(err)))
	if index <= 1 {
		index = slices.IndexFunc(errorKinds[:], func(known error) bool { return known != nil && errors.Is(err, known) })
	}
	if index <= 1 && words == "" {
		words = "the head has failed; its log has the cause"
	}
	return uint32(max(index, 1)), words
}

func codeError(c *coder, err *error) {
	var kind uint32
	var words string
	if !c.decoding && *err != nil {
		kind, words = kindOf(*err)
	}
	if unsigned(c, &kind); kind == 0 {
		return
	}
	if text(c, &words, maxMessageBytes); !c.decoding {
		return
	}
	if int(kind) >= len(errorKinds) {
		kind = 1
	}
	*err = errorKinds[kind]
	if code, ok := errors.AsType[fault.Code](*err); ok && words != "" {
		*err = fault.New(code, Printable(words))
	}
}
