package protocol

import (
	"strings"
	"time"
	"unicode"

	"github.com/basaltstore/basalt/appliance/files"
)

// The versions that this program speaks.
const (
	OldestVersion = 1
	NewestVersion = 1
)

// The limits of the messages that are not calls.
const (
	MaxHelloBytes = 8 << 10
	MaxNameBytes  = 4096 // of a mount's name
	MaxNotices    = 2048
	MaxReleases   = 512 // of each kind in one message
	MaxReturned   = 64  // loans in one message
	// MaxOpenFiles is how many files one mount can have open.
	MaxOpenFiles = 16384

	maxEntryBytes   = 16 << 10 // of a name in a directory, as the tree has it
	maxMessageBytes = 2048     // of an error
)

// Hello is a client's first message.
type Hello struct {
	Oldest, Newest uint32
	Session        files.SessionID // zero asks for a new one
	Name           string          // of the mount, such as its path
	// Scope's tenant counts only for a node. A client's is fixed by its certificate.
	Scope files.Scope
}

func (m *Hello) code(c *coder) {
	if unsigned(c, &m.Oldest, &m.Newest); c.decoding && m.Oldest > NewestVersion {
		c.in.Rest()
		return
	}
	unsigned(c, &m.Session)
	text(c, &m.Name, MaxNameBytes)
	text(c, &m.Scope.Tenant, 255)
	text(c, &m.Scope.Bucket, 255)
	c.flags(&m.Scope.ReadOnly)
	unsigned(c, &m.Scope.UID, &m.Scope.GID, &m.Scope.FileMode, &m.Scope.DirMode)
	c.require(m.Scope.FileMode|m.Scope.DirMode <= 0o7777)
	if c.decoding && m.Newest > NewestVersion { // a later version may add fields
		c.in.Rest()
	}
}

// Welcome answers a Hello.
type Welcome struct {
	Version uint32
	// Refusal says why there is no session. Unless it is Final, the client may try again.
	Refusal string
	Final   bool

	// Session differs from the one that was asked for if that has been evicted.
	Session files.SessionID
	Root    files.Inode
	// Period is the full length of a cache lease, from which the client's other times follow.
	Period time.Duration
	// Replay says that the session began under an earlier head. Receipts then has its changes that this one has.
	Replay   bool
	Receipts []files.Receipt
}

func (m *Welcome) code(c *coder) {
	unsigned(c, &m.Version)
	text(c, &m.Refusal, maxMessageBytes)
	if c.flags(&m.Final); m.Refusal != "" {
		return
	}
	unsigned(c, &m.Session)
	unsigned(c, &m.Root)
	signed(c, &m.Period)
	c.require(m.Period >= time.Millisecond && m.Period <= time.Hour)
	c.flags(&m.Replay)
	list(c, &m.Receipts, files.CallWindow, func(r *files.Receipt) {
		unsigned(c, &r.Call)
		unsigned(c, &r.Inode)
		c.flags(&r.Covers)
	})
}

// Renew asks for a cache lease, and grants one. It runs from when it was asked for.
type Renew struct {
	Asked time.Duration // on the client's clock
	Lease time.Duration // zero grants none
}

func (m *Renew) code(c *coder) { sizes(c, &m.Asked, &m.Lease) }

// Notices is what a kernel must drop. The head sends the next batch once this one is acknowledged.
type Notices struct {
	Batch files.Mark
	// All says that the head doesn't know what the kernel has cached, so that it must drop everything.
	All  bool
	List []files.Notice
}

func (m *Notices) code(c *coder) {
	unsigned(c, &m.Batch)
	c.flags(&m.All)
	list(c, &m.List, MaxNotices, func(n *files.Notice) {
		unsigned(c, &n.Inode)
		text(c, &n.Entry, maxEntryBytes)
		c.flags(&n.Content)
	})
}

// Dropped acknowledges a batch of notices.
type Dropped struct{ Batch files.Mark }

func (m *Dropped) code(c *coder) { unsigned(c, &m.Batch) }

// Release gives up what the kernel has no more use for. It isn't answered.
type Release struct {
	Handles []uint64 // that have no lock and nothing to publish
	Lookups []Lookups
	Loans   []Returned
}

// Returned ends the loan of a Read on this connection.
type Returned struct {
	Loan    uint64
	Damaged bool // a frame or a drive has failed
}

// Lookups is how often the head has named an inode.
type Lookups struct {
	Inode files.Inode
	Count uint64
}

func (m *Release) code(c *coder) {
	numbers(c, &m.Handles, MaxReleases)
	list(c, &m.Lookups, MaxReleases, func(l *Lookups) {
		unsigned(c, &l.Inode)
		unsigned(c, &l.Count)
	})
	list(c, &m.Loans, MaxReturned, func(r *Returned) {
		unsigned(c, &r.Loan)
		c.flags(&r.Damaged)
	})
}

// Printable keeps the other side's words from acting on a terminal, and cuts them to what a message may hold.
func Printable(words string) string {
	words = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, words)
	return strings.ToValidUTF8(words[:min(len(words), maxMessageBytes)], "")
}
