package content

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
)

func TestPlainTextAndKeysNeverReachTheDrivesOrTheIndex(t *testing.T) {
	r := newRig(t)
	r.SetCompression(frame.Off)
	customer := keyring.NewKey()
	secrets := [][]byte{customer[:], r.master[0][:]}
	write := func(seed uint64, sealing Sealing) (samples [][]byte) {
		for i, size := range []int{40, 100_000} {
			object, file := noise(seed+uint64(i), size), noise(seed+uint64(i)+2, size)
			r.put("object", object, sealing)
			d := r.NewDraft(nil, Options{Sealing: sealing})
			must(t, d.WriteAt(t.Context(), file, 3))
			_, err := r.save(d, "file")
			must(t, err)
			d.Close()
			samples = append(samples, object[:16], object[size-16:], file[:16])
		}
		return samples
	}
	secrets = append(append(secrets, write(10, MasterSealing())...), write(20, CustomerSealing(customer))...)
	_, dataKey, err := r.keys.Current()
	must(t, err)
	raw := r.rawBytes()
	for i, secret := range append(secrets, dataKey[:]) {
		if bytes.Contains(raw, secret) {
			t.Errorf("secret %d is stored in the clear", i)
		}
	}
	if plain := write(30, Sealing{}); !bytes.Contains(r.rawBytes(), plain[len(plain)-1]) {
		t.Error("the search misses even unencrypted bytes")
	}
}

func TestEncryptedDataIsStillCompressed(t *testing.T) {
	r := newRig(t)
	r.put("a", bytes.Repeat([]byte("the same words again "), 50_000), MasterSealing())
	if stored := r.storedBytes(); stored > 100_000 {
		t.Errorf("a megabyte of repeats takes %d bytes", stored)
	}
}

func TestCustomerKeyMustBeGivenAndRight(t *testing.T) {
	r := newRig(t)
	right, wrong := CustomerSealing([32]byte{1}), CustomerSealing([32]byte{2})
	for _, size := range []int{10, 100_000} {
		r.put("a", noise(1, size), right)
		for want, sealing := range map[error]Sealing{nil: right, fault.KeyMismatch: wrong, fault.KeyRequired: {}} {
			var got bytes.Buffer
			err := r.pin("a").Send(t.Context(), &got, 0, int64(size), sealing)
			if verdict := sealing.Verify(right.Verifier()); !errors.Is(err, want) || !errors.Is(verdict, want) || err != nil && got.Len() > 0 {
				t.Errorf("got %d bytes, %v and %v; want %v", got.Len(), err, verdict, want)
			}
		}
	}
}

func TestMasterKeyRotatesWithoutRewritingData(t *testing.T) {
	r := newRig(t)
	data, old, next := noise(1, 500_000), r.master[0], keyring.NewKey()
	r.put("before", data, MasterSealing())
	written := r.driveStats().WrittenBytes
	must(t, r.UseMasterKeys(keyring.Keys{next, old}))
	if written = r.driveStats().WrittenBytes - written; written > 64<<10 {
		t.Errorf("rotating wrote %d bytes", written)
	}
	r.put("after", data, MasterSealing())
	r.master = nil
	r.crash()
	if err := r.UseMasterKeys(keyring.Keys{old}); !errors.Is(err, fault.KeyUnavailable) || r.HasMasterKey() {
		t.Errorf("the retired key gave %v", err)
	}
	_, writeErr := r.Ingest(t.Context(), bytes.NewReader(data), UnknownSize, Options{Sealing: MasterSealing()})
	readErr := r.pin("before").Send(t.Context(), io.Discard, 0, 1, Sealing{})
	if !errors.Is(writeErr, fault.KeyUnavailable) || !errors.Is(readErr, fault.KeyUnavailable) {
		t.Errorf("without the key, a write gave %v and a read %v", writeErr, readErr)
	}
	must(t, r.UseMasterKeys(keyring.Keys{next}))
	r.expect(r.pin("before"), data, Sealing{})
	r.expect(r.pin("after"), data, Sealing{})
}
