package pool

import "slices"

// wholeLabels is how many drives of a grid get the whole label at least. A label lists every member, so writing it
// to them all would cost the square of their number. The others get an abridged one, which names only the drive itself.
// That is all that a head needs, which has the root. The whole ones are for when the root is lost.
const wholeLabels = 64

// sortForLabels returns the drives that get the whole label, which go round the nodes and leave none out, and the rest.
func (p *Pool) sortForLabels(up []*Drive) (whole, abridged []*Drive) {
	if p.root == nil || len(up) <= wholeLabels {
		return up, nil
	}
	rounds, onNode := make(map[*Drive]int, len(up)), map[string]int{}
	for _, d := range up {
		rounds[d] = onNode[d.node]
		onNode[d.node]++
	}
	slices.SortStableFunc(up, func(a, b *Drive) int { return rounds[a] - rounds[b] })
	count := max(wholeLabels, len(onNode))
	return up[:count], up[count:]
}

// abridge returns a drive's label with no other member and no manifest.
func (l *label) abridge(d *Drive) *label {
	short := *l
	i, _ := slices.BinarySearchFunc(l.members, d.id, func(m member, id DriveID) int { return int(m.ID) - int(id) })
	short.Drive, short.members, short.manifest, short.abridged = d.uuid, l.members[i:i+1], nil, true
	return &short
}
