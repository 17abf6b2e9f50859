package pool

import "fmt"

// WithSites returns a root in which the drives of the nodes named are in the sites given. A head opens
// the pool with it, since a drive's site doesn't change while the pool is open. Stripes stay where they are.
func WithSites(root []byte, sites map[string]string) ([]byte, error) {
	l, err := decodeRoot(root)
	if err != nil {
		return nil, err
	}
	for i, m := range l.members {
		if site, named := sites[m.node]; named {
			if err := (Location{m.node, site}).check(); err != nil {
				return nil, fmt.Errorf("the node %s: %w", m.node, err)
			}
			l.members[i].site = site
		}
	}
	return l.encodeRoot(), nil
}
