package journal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// manifestHeader starts the manifest. The ring's drives, the pages' stripes and the loose pieces follow.
type manifestHeader struct {
	Salt [8]byte
	// Records after Recovered count only if they carry Epoch. Others were left by
	// a crash, were never acknowledged, and may name space that is in use again.
	Epoch, Recovered uint64
	Durable          uint64 // no record up to this one may be missing
	Snapshot         uint64 // the last record that the snapshot includes
	Sealed           uint64 // the last record that has left the ring
	Tail             int64  // the position at which that record ends
	SealedChecksum   uint32
	Drives, Pages    uint32
}

// manifest is the root from which all of the journal is found.
type manifest struct {
	manifestHeader
	drives []pool.DriveID // those that hold the ring
	pages  []stripe.Stripe
	loose  []byte // the encoded pieces that follow those in pages
}

func (m *manifest) encode() []byte {
	m.Drives, m.Pages = uint32(len(m.drives)), uint32(len(m.pages))
	// Append fails only for types of no fixed size.
	b, _ := binary.Append(nil, binary.LittleEndian, m.manifestHeader)
	b, _ = binary.Append(b, binary.LittleEndian, m.drives)
	for _, page := range m.pages {
		b = page.Append(b)
	}
	return append(b, m.loose...)
}

func decodeManifest(b []byte) (m manifest, err error) {
	r := bytes.NewBuffer(b)
	if err = binary.Read(r, binary.LittleEndian, &m.manifestHeader); err == nil {
		m.drives = make([]pool.DriveID, min(m.Drives, pool.MaxDrives))
		err = binary.Read(r, binary.LittleEndian, m.drives)
	}
	m.loose = r.Bytes()
	for err == nil && len(m.pages) < int(m.Pages) {
		var page stripe.Stripe
		page, m.loose, err = stripe.Decode(m.loose)
		m.pages = append(m.pages, page)
	}
	if err != nil {
		return m, fmt.Errorf("%w: its manifest doesn't decode: %w", ErrDamaged, err)
	}
	return m, nil
}

// save writes an edited manifest to the labels.
func (j *Journal) save(edit func(*manifest)) error { return j.saveWith(j.pool.SetManifest, edit) }

// saveRing is save for a manifest that names copies as the ring. The caller holds ring.mu.
func (j *Journal) saveRing(copies []replica, edit func(*manifest)) error {
	ids, devices := driveIDs(copies), map[pool.DriveID]device.Device{}
	for _, c := range copies {
		devices[c.drive.ID()] = c.device
	}
	j.tellRing(slices.Concat(j.ring.copies, copies))
	err := j.saveWith(func(b []byte) error { return j.pool.SetRing(b, devices) }, func(m *manifest) {
		m.drives = ids
		edit(m)
	})
	if err == nil {
		j.tellRing(copies)
	}
	return err
}

func (j *Journal) saveWith(set func([]byte) error, edit func(*manifest)) error {
	j.saving.Lock()
	defer j.saving.Unlock()
	if err := j.Err(); err != nil {
		return err
	}
	next := j.manifest
	next.Durable = j.ring.durable.Load()
	edit(&next)
	if err := set(next.encode()); err != nil {
		return j.fail(fmt.Errorf("save the journal's manifest: %w", err))
	}
	j.manifest = next
	j.ringDrives.Store(&next.drives)
	return nil
}
