package pool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/signature"
)

// FormatVersion is the newest on-disk format, at which new pools start. An older
// pool keeps its version until [Pool.Upgrade].
const FormatVersion = 2

// gridVersion is the first format whose labels have the fields for a grid.
const gridVersion = 2

const (
	labelMagic = "BASALT\x00L"
	labelArea  = 1 << 20 // at each end of a drive
	maxClass   = 64
	maxName    = 64   // of a node or a site
	maxPath    = 1024 // a longer one is remembered in part
)

// pathRoom returns how much of each path a label with so many members keeps. Beside
// the longest names and the longest manifest, it then ends before probeOffset.
func pathRoom(members int) int {
	const forMembers, withoutPath = 376 << 10, 42 + maxClass + 2*maxName
	return min(maxPath, forMembers/members-withoutPath)
}

// driveLimit returns the most members that a pool of a format may have.
func driveLimit(version int) int {
	if version == 1 {
		return maxDrivesOfFormat1
	}
	return MaxDrives
}

var errNoLabel = errors.New("it has no valid label")

// envelope starts a label in every format version.
type envelope struct {
	Magic    [8]byte
	Checksum uint32 // of all that follows it
	Length   uint32 // of the whole label
	Version  uint32
}

const checksummedFrom = 12

// labelHeader follows the envelope. Then come the labelExtension, from format 2 on, the members and the manifest.
type labelHeader struct {
	Pool, Drive    UUID
	Epoch          uint64
	RingSize       int64
	NextID         DriveID
	ManifestLength uint32
	Parity         uint16
	Members        uint16
}

// labelExtension is followed by the name of the crowded node.
type labelExtension struct {
	Grid UUID
	// Raise is by how much the parity of new stripes exceeds the header's.
	Raise         uint8
	Converting    bool
	Abridged      bool
	CrowdedLength uint8
}

// memberHeader is followed by the class and the path.
type memberHeader struct {
	ID          DriveID
	UUID        UUID
	Size        int64
	Flags       flags
	ClassLength uint8
	PathLength  uint16
}

// memberTrailer follows the path from format 2 on, and is followed by the node and the site.
type memberTrailer struct {
	// Reached is an epoch that one of the drive's own labels is known to have had. It is zero outside a grid.
	Reached                uint64
	NodeLength, SiteLength uint8
}

type member struct {
	memberHeader
	memberTrailer
	class, path, node, site string
}

type label struct {
	labelHeader
	version  uint32
	grid     UUID
	members  []member
	manifest []byte

	raise      int
	converting bool
	abridged   bool // see wholeLabels
	crowded    string
}

func checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

func appendFixed[T envelope | labelHeader | labelExtension | memberHeader | memberTrailer](b []byte, fields T) []byte {
	b, _ = binary.Append(b, binary.LittleEndian, fields) // fails only for types of no fixed size
	return b
}

// encode returns the label in whole, aligned blocks.
func (l *label) encode() []byte {
	l.Members, l.ManifestLength = uint16(len(l.members)), uint32(len(l.manifest))
	body := appendFixed(nil, l.labelHeader)
	if l.version >= gridVersion {
		body = append(appendFixed(body, labelExtension{l.grid, uint8(l.raise), l.converting, l.abridged, uint8(len(l.crowded))}), l.crowded...)
	}
	for _, m := range l.members {
		path := m.path[:min(len(m.path), pathRoom(len(l.members)))]
		m.ClassLength, m.PathLength = uint8(len(m.class)), uint16(len(path))
		body = append(append(appendFixed(body, m.memberHeader), m.class...), path...)
		if l.version >= gridVersion {
			m.NodeLength, m.SiteLength = uint8(len(m.node)), uint8(len(m.site))
			body = append(append(appendFixed(body, m.memberTrailer), m.node...), m.site...)
		}
	}
	length := binary.Size(envelope{}) + len(body) + len(l.manifest)
	blocks := buffer.Aligned(buffer.RoundUp(length))
	b := appendFixed(blocks[:0], envelope{Magic: [8]byte([]byte(labelMagic)), Length: uint32(length), Version: l.version})
	b = append(append(b, body...), l.manifest...)
	binary.LittleEndian.PutUint32(b[len(labelMagic):], checksum(b[checksummedFrom:]))
	return blocks
}

// addressTo returns a copy of an encoded label as that of a drive.
func addressTo(encoded []byte, drive UUID) []byte {
	b := buffer.Aligned(len(encoded))
	copy(b, encoded)
	copy(b[binary.Size(envelope{})+len(UUID{}):], drive[:]) // it follows the pool's id
	length := binary.LittleEndian.Uint32(b[checksummedFrom:])
	binary.LittleEndian.PutUint32(b[len(labelMagic):], checksum(b[checksummedFrom:length]))
	return b
}

func decodeLabel(b []byte) (*label, error) {
	r := bytes.NewBuffer(b)
	var e envelope
	if binary.Read(r, binary.LittleEndian, &e) != nil || e.Checksum != checksum(b[checksummedFrom:]) {
		return nil, errNoLabel
	}
	if e.Version > FormatVersion {
		return nil, fmt.Errorf("%w: it is version %d, and this program knows %d", ErrNewerFormat, e.Version, FormatVersion)
	}
	l := &label{version: e.Version}
	if binary.Read(r, binary.LittleEndian, &l.labelHeader) != nil || l.Members > MaxDrives {
		return nil, errNoLabel
	}
	var more labelExtension
	if l.version >= gridVersion && binary.Read(r, binary.LittleEndian, &more) != nil {
		return nil, errNoLabel
	}
	l.grid, l.raise, l.converting, l.crowded = more.Grid, int(more.Raise), more.Converting, string(r.Next(int(more.CrowdedLength)))
	l.abridged, l.members = more.Abridged, make([]member, l.Members)
	for i := range l.members {
		m := &l.members[i]
		if binary.Read(r, binary.LittleEndian, &m.memberHeader) != nil {
			return nil, errNoLabel
		}
		m.class, m.path = string(r.Next(int(m.ClassLength))), string(r.Next(int(m.PathLength)))
		if l.version >= gridVersion && binary.Read(r, binary.LittleEndian, &m.memberTrailer) != nil {
			return nil, errNoLabel
		}
		m.node, m.site = string(r.Next(int(m.NodeLength))), string(r.Next(int(m.SiteLength)))
	}
	if l.manifest = r.Bytes(); len(l.manifest) != int(l.ManifestLength) {
		return nil, errNoLabel
	}
	return l, nil
}

// labelOffset is the place of a drive's first (0) or second (1) label.
func labelOffset(end int, size int64) int64 { return int64(end) * (size - labelArea) }

func readLabel(queue device.Queue, dev device.Device, offset int64) (*label, error) {
	read := func(n int) ([]byte, error) {
		b := buffer.Aligned(buffer.RoundUp(n))
		return b[:n], queue.Do([]device.Request{{Device: dev, Op: device.Read, Offset: offset, Data: b}})
	}
	b, err := read(device.BlockSize)
	if err != nil {
		return nil, err
	}
	length := int(binary.LittleEndian.Uint32(b[checksummedFrom:]))
	if !bytes.HasPrefix(b, []byte(labelMagic)) || length > labelArea {
		return nil, errNoLabel
	}
	if length > len(b) {
		if b, err = read(length); err != nil {
			return nil, err
		}
	}
	return decodeLabel(b[:length])
}

// sighting is an open drive with the newer of its labels.
type sighting struct {
	device   device.Device
	label    *label
	olderEnd int
}

// sight reads both labels of a drive. One is enough.
func sight(queue device.Queue, dev device.Device) (sighting, error) {
	size := dev.Size()
	if size < 2*labelArea {
		return sighting{}, errNoLabel
	}
	head, headErr := readLabel(queue, dev, 0)
	if head != nil {
		if m := head.member(head.Drive); m != nil {
			size = m.Size // the drive may have grown
		}
	}
	tail, tailErr := readLabel(queue, dev, labelOffset(1, size))
	switch {
	case errors.Is(tailErr, ErrNewerFormat):
		return sighting{}, tailErr
	case errors.Is(headErr, ErrNewerFormat), head == nil && tail == nil:
		return sighting{}, headErr
	case head == nil:
		// Other software that takes a drive over may leave the second label standing.
		if held, _ := signature.Identify(queue, dev); held != "" {
			return sighting{}, fmt.Errorf("%w, and holds %s", errNoLabel, held)
		}
		return sighting{dev, tail, 0}, nil
	case tail != nil && tail.Drive == head.Drive && tail.Epoch > head.Epoch:
		return sighting{dev, tail, 0}, nil
	}
	return sighting{dev, head, 1}, nil
}

func (l *label) inGrid() bool { return l.grid != UUID{} }

// unfinished reports whether the pool's formatting was cut short. A grid's pool has no manifest
// before a second node joins, so there it counts as finished once a head has opened it.
func (l *label) unfinished() bool {
	return len(l.manifest) == 0 && !l.abridged && (!l.inGrid() || l.Epoch > 0 && l.Epoch <= epochsPerChange)
}

func (l *label) member(id UUID) *member {
	for i := range l.members {
		if l.members[i].UUID == id {
			return &l.members[i]
		}
	}
	return nil
}
