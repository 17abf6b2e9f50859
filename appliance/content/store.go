package content

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
)

// GridDepth is how many chunks a transfer has under way in a grid. It keeps the links to all nodes busy while one of them is behind.
const GridDepth = 4

// Config is what a Store needs.
type Config struct {
	Store       *store.Store
	Chunks      *chunks.Store
	Buffers     *buffer.Pool
	Compression frame.Compression
	Log         *slog.Logger // nil logs nothing
}

// Options say how new bytes are stored.
type Options struct {
	Sealing   Sealing
	Placement chunks.Placement
	// OrDefault lets a chunk go to the default placement if its own lacks drives or room.
	OrDefault bool
}

// Store holds the contents of one pool. It is safe for concurrent use.
type Store struct {
	db     *store.Store
	chunks *chunks.Store
	log    *slog.Logger

	memory      *memory
	codec       *frame.Codec
	compression atomic.Uint32
	keys        *keyring.Ring
	pins        *pinTable
	aheadIdle   time.Duration
	// writeDepth is the number of runs that an upload has under way, and sendDepth that of a download's fetches.
	writeDepth, sendDepth int
}

// New returns the contents of a pool. Space comes back only while Run runs.
func New(config Config) *Store {
	s := &Store{
		db: config.Store, chunks: config.Chunks, log: config.Log,
		memory: newMemory(config.Buffers), codec: frame.NewCodec(),
		keys: keyring.NewRing(config.Store), pins: newPinTable(), aheadIdle: aheadIdle,
	}
	if s.writeDepth, s.sendDepth = 1, sendDepth; s.chunks.InGrid() {
		s.writeDepth, s.sendDepth = GridDepth, GridDepth*maxChunkSize/fetchSize
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.SetCompression(config.Compression)
	return s
}

// SetCompression sets the method for what is written from now on.
func (s *Store) SetCompression(method frame.Compression) { s.compression.Store(uint32(method)) }

// UseMasterKeys unlocks the pool's data keys, and wraps them under the first of
// keys if they aren't yet. If keys can't unlock them, nothing changes and the
// error is a fault.KeyUnavailable.
func (s *Store) UseMasterKeys(keys keyring.Keys) error { return s.keys.Use(keys) }

// ReplaceMasterKey lets a pool whose master key is lost go on under the first of keys.
// It reports false, and changes nothing, if keys unlock the pool as it is.
func (s *Store) ReplaceMasterKey(keys keyring.Keys) (bool, error) { return s.keys.Replace(keys) }

// HasMasterKey reports whether MasterSealing can be used.
func (s *Store) HasMasterKey() bool { return s.keys.Unlocked() }

// View is the metadata store's View for a function that calls Pin. The function
// may be run again, and must release the pins of a run that fails.
func (s *Store) View(read func(*store.Tx) error) error {
	return viewWithRetry(read, s.db.View, s.db.Update)
}

// ViewNoWait is like View, but doesn't wait for what UpdateNoWait wrote to reach the drives.
func (s *Store) ViewNoWait(read func(*store.Tx) error) error {
	return viewWithRetry(read, s.db.ViewNoWait, s.db.UpdateNoWait)
}

// viewWithRetry runs read in a view, and once more if a writer moves the content before read can pin it.
// After two such failures it runs read as the writer, where nothing can move.
func viewWithRetry(read func(*store.Tx) error, view, write func(func(*store.Tx) error) error) error {
	for range 2 {
		if err := view(read); !errors.Is(err, ErrMoved) {
			return err
		}
	}
	return write(read)
}
