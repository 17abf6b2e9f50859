package pool

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/disk/device"
)

// Root is the register outside the drives that holds a grid's newest label.
//
// Each epoch goes to the root and then to one label of every live drive. The root also says which epoch
// each drive is known to have reached, so a drive with an older label has been rolled back, however many
// heads have crashed between the two steps. A change takes two epochs, and the second vouches for the first.
type Root interface {
	// Commit replaces the root if it still has previousEpoch and the caller is still the
	// head. After an error the pool takes no more writes, so Commit retries what may pass.
	Commit(previousEpoch, epoch uint64, root []byte) error
}

// encodeRoot returns the label without its padding, and as that of no drive.
func (l *label) encodeRoot() []byte {
	l.Drive = UUID{}
	b := l.encode()
	return b[:binary.LittleEndian.Uint32(b[checksummedFrom:])]
}

func decodeRoot(root []byte) (*label, error) {
	l, err := decodeLabel(root)
	switch {
	case errors.Is(err, ErrNewerFormat):
		return nil, err
	case err != nil || !l.inGrid():
		return nil, errors.New("the pool's root is damaged")
	}
	return l, nil
}

// Deposed returns an ErrDeposed once a commit to the root has failed or a node has been
// found to serve a newer head, and nil until then. [Pool.Changed] tells of it.
func (p *Pool) Deposed() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.deposed
}

// depose makes the pool read-only for good. The caller holds mu, and announces it.
func (p *Pool) depose(cause error) {
	if p.deposed == nil {
		p.deposed = fmt.Errorf("%w: %w", ErrDeposed, cause)
	}
}

// leading returns nil while the root may be changed. That needs no number of drives, as the root alone is the truth.
func (p *Pool) leading() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || p.frozen || p.deposed != nil {
		return p.Writable()
	}
	return nil
}

// commitRoot makes l the next epoch. The caller holds p.labels.
func (p *Pool) commitRoot(l *label) error {
	previous := p.Epoch()
	l.Epoch, p.halfway = previous+1, false
	if err := p.root.Commit(previous, l.Epoch, l.encodeRoot()); err != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.depose(fmt.Errorf("commit the pool's root: %w", err))
		p.announce()
		return p.Writable()
	}
	p.epoch.Store(l.Epoch)
	return nil
}

// commitEpochs writes some epochs, and a whole change more whenever a drive fails meanwhile. The caller holds p.labels.
func (p *Pool) commitEpochs(epochs int, allowed func() error) error {
	for first := p.changes.Load(); ; first, epochs = p.changes.Load(), epochsPerChange {
		for range epochs {
			if err := allowed(); err != nil {
				return err
			}
			l, _ := p.describe()
			if err := p.commitRoot(l); err != nil {
				return err
			}
			if err := p.writeOlderLabels(l); err != nil {
				return err
			}
		}
		if p.changes.Load() == first {
			p.recorded.Store(first)
			return allowed()
		}
	}
}

// takeOver writes the first epoch of a head. Its commit shows that no newer head existed when the drives
// were attached, so that any newer one will fence them. Nothing is written to a drive before it.
func (p *Pool) takeOver() error {
	p.labels.Lock()
	defer p.labels.Unlock()
	err := p.commitEpochs(1, p.leading)
	p.halfway = err == nil
	return err
}

// SetRing is SetManifest for a manifest that names the ring's drives anew, and frees nothing.
// Copies has those drives, each as the device that has been given every record.
func (p *Pool) SetRing(manifest []byte, copies map[DriveID]device.Device) error {
	if p.root == nil {
		return p.SetManifest(manifest)
	}
	p.labels.Lock()
	defer p.labels.Unlock()
	if err := p.Writable(); err != nil {
		return err
	}
	if err := p.keepManifest(manifest); err != nil {
		return err
	}
	p.mu.Lock()
	for _, d := range p.Drives() {
		if dev, named := copies[d.id]; d.RolledBack() && (!named || dev == d.Device()) {
			d.update(func(s *status) { s.flags &^= flagRolledBack })
		}
	}
	p.mu.Unlock()
	if p.halfway {
		return p.commitEpochs(epochsPerChange-1, p.Writable)
	}
	return p.commit()
}

// Led reports whether a grid's head has opened the pool, and may change its root.
func (p *Pool) Led() bool { return p.root != nil && p.leading() == nil }

// NoteManifest is SetManifest for a head whose pool may lack the drives to take writes. The manifest must name nothing new.
func (p *Pool) NoteManifest(manifest []byte) error {
	p.labels.Lock()
	defer p.labels.Unlock()
	if err := p.keepManifest(manifest); err != nil {
		return err
	}
	return p.commitEpochs(epochsPerChange, p.leading)
}
