package registry

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/grid/kv"
)

// MaxConfigBytes bounds the grid's configuration.
const MaxConfigBytes = 1 << 20

// ErrNoConfig means that no configuration has been stored.
var ErrNoConfig = errors.New("the grid has no configuration in etcd")

// Config is the grid's configuration. Its revisions count from 1.
type Config struct {
	Revision uint64
	Data     []byte
}

type configStamp struct {
	Revision uint64 `json:"revision"`
	Writer   string `json:"writer"` // random, so that a writer recognizes its own
}

func (r *Registry) configKey() string      { return r.prefix + "config" }
func (r *Registry) configStampKey() string { return r.prefix + "state/config" }

// configCipher is AES-256-GCM under a key that is derived for this grid and revision alone.
func (r *Registry) configCipher(secret []byte, revision uint64) (cipher.AEAD, error) {
	if len(secret) < 32 {
		return nil, errors.New("the grid's secret is shorter than 32 bytes")
	}
	key, err := hkdf.Key(sha256.New, secret, nil, fmt.Sprintf("%s/%d", r.configKey(), revision), 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// SetConfig seals a configuration with the grid's secret, stores it, and returns its revision. It is
// for a grid that no head serves. Otherwise the head must store it, with [Term.SetConfig].
func (r *Registry) SetConfig(ctx context.Context, secret, data []byte) (revision uint64, err error) {
	key, decide := r.configStampKey(), r.configWrites(secret, data, &revision)
	err = r.update(ctx, []kv.Span{{Key: key}}, func(current kv.Result) (kv.Txn, error) {
		writes, err := decide(current.Get(key))
		return kv.Txn{If: []kv.Unchanged{current.Get(key).Unchanged()}, Write: writes}, err
	})
	return revision, err
}

// SetConfig is [Registry.SetConfig] if this is still the highest term. A head reads the configuration
// after its campaign, so none can serve with an older one once this has succeeded.
func (t *Term) SetConfig(ctx context.Context, secret, data []byte) (revision uint64, err error) {
	r := t.pool.registry
	err = t.update(ctx, r.configStampKey(), r.configWrites(secret, data, &revision))
	return revision, err
}

// configWrites returns what derives the next revision from the stamp, and sets revision to its number.
func (r *Registry) configWrites(secret, data []byte, revision *uint64) func(kv.Entry) ([]kv.Write, error) {
	writer := rand.Text()
	return func(current kv.Entry) ([]kv.Write, error) {
		if len(data) > MaxConfigBytes {
			return nil, fmt.Errorf("the configuration has %d bytes, and the limit is %d", len(data), MaxConfigBytes)
		}
		stamp, err := decode[configStamp](current)
		if err != nil || stamp.Writer == writer {
			return nil, err
		}
		*revision = stamp.Revision + 1
		aead, err := r.configCipher(secret, *revision)
		if err != nil {
			return nil, err
		}
		return []kv.Write{
			put(r.configStampKey(), configStamp{*revision, writer}),
			{Key: r.configKey(), Value: aead.Seal(nil, nil, data, nil)},
		}, nil
	}
}

// Config returns the newest configuration.
func (r *Registry) Config(ctx context.Context, secret []byte) (Config, error) {
	current, err := r.read(ctx, kv.Span{Key: r.configStampKey()}, kv.Span{Key: r.configKey()})
	if err != nil {
		return Config{}, err
	}
	stamp, err := decode[configStamp](current.Get(r.configStampKey()))
	if err != nil {
		return Config{}, err
	}
	if stamp.Revision == 0 {
		return Config{}, ErrNoConfig
	}
	aead, err := r.configCipher(secret, stamp.Revision)
	if err != nil {
		return Config{}, err
	}
	data, err := aead.Open(nil, nil, current.Get(r.configKey()).Value, nil)
	if err != nil {
		return Config{}, fmt.Errorf("the grid's configuration is damaged, or sealed with another secret: %w", err)
	}
	return Config{stamp.Revision, data}, nil
}
