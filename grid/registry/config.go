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

// SetConfig seals a configuration with the grid's secret, stores it, and returns its revision.
func (r *Registry) SetConfig(ctx context.Context, secret, data []byte) (revision uint64, err error) {
	if len(data) > MaxConfigBytes {
		return 0, fmt.Errorf("the configuration has %d bytes, and the limit is %d", len(data), MaxConfigBytes)
	}
	key, writer := r.configStampKey(), rand.Text()
	err = r.update(ctx, []kv.Span{{Key: key}}, func(current kv.Result) (kv.Txn, error) {
		stamp, err := decode[configStamp](current.Get(key))
		if err != nil || stamp.Writer == writer {
			return kv.Txn{}, err
		}
		revision = stamp.Revision + 1
		aead, err := r.configCipher(secret, revision)
		if err != nil {
			return kv.Txn{}, err
		}
		return kv.Txn{If: []kv.Unchanged{current.Get(key).Unchanged()}, Write: []kv.Write{
			put(key, configStamp{revision, writer}),
			{Key: r.configKey(), Value: aead.Seal(nil, nil, data, nil)},
		}}, nil
	})
	return revision, err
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
