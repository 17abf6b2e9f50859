package objects

import (
	"bytes"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// MaxPage is the most items and prefixes in one page of a listing.
const MaxPage = 1000

// Listing asks for a page.
type Listing struct {
	Prefix, Delimiter string
	After             string // the key or common prefix that the page follows
	Max               int    // at most MaxPage counts

	// AfterVersion and AfterUpload make the page start inside the key After.
	AfterVersion record.VersionID
	AfterUpload  record.ID
}

// commonPrefix returns what a key is rolled up into, or nil.
func (l *Listing) commonPrefix(key []byte) []byte {
	if l.Delimiter == "" || len(key) <= len(l.Prefix) {
		return nil
	}
	i := bytes.Index(key[len(l.Prefix):], []byte(l.Delimiter))
	if i < 0 {
		return nil
	}
	return key[:len(l.Prefix)+i+len(l.Delimiter)]
}

// Page is a part of a listing.
type Page[T any] struct {
	Bucket   *catalog.Bucket
	Items    []T
	Prefixes []string
	// Truncated says that more follows Last, the page's last key or prefix.
	Truncated bool
	Last      string
	// EndsInPrefix says that Last is a common prefix rather than the last item's key.
	EndsInPrefix bool

	names strings.Builder // all keys and prefixes, to spare an allocation each
}

// full reports whether the page has no room for something that follows.
func (p *Page[T]) full(l *Listing) bool {
	full := len(p.Items)+len(p.Prefixes) >= min(l.Max, MaxPage)
	p.Truncated = full && l.Max > 0
	return full
}

// name notes the page's next key or prefix.
func (p *Page[T]) name(name []byte, prefix bool) string {
	start := p.names.Len()
	p.names.Write(name)
	p.Last, p.EndsInPrefix = p.names.String()[start:], prefix
	if prefix {
		p.Prefixes = append(p.Prefixes, p.Last)
	}
	return p.Last
}

// cursor is what a page is filled from.
type cursor interface {
	Next() bool
	Key() []byte
	Skip(prefix string)
}

// fill adds what a cursor has, rolling keys up by the listing's delimiter.
func (p *Page[T]) fill(l *Listing, c cursor, item func(key string) T) {
	for c.Next() {
		prefix := l.commonPrefix(c.Key())
		switch {
		case prefix != nil && string(prefix) <= l.After:
			c.Skip(string(prefix))
		case p.full(l):
			return
		case prefix != nil:
			c.Skip(p.name(prefix, true))
		default:
			if len(p.Items) == 16 { // a page that gets so far usually fills
				p.Items = append(make([]T, 0, min(l.Max, MaxPage)), p.Items...)
				p.names.Grow(p.names.Len() / 16 * cap(p.Items))
			}
			p.Items = append(p.Items, item(p.name(c.Key(), false)))
		}
	}
}

// Item is a version in a listing. One whose record is damaged has only its key.
type Item struct {
	Key string
	record.Summary
	Latest bool
}

// List returns a page of current objects, in byte order.
func (s *Service) List(c Call, l Listing) (*Page[Item], error) {
	l.AfterVersion = record.Current
	return s.list(&c, &l, policy.ListBucket)
}

// ListVersions returns a page of versions and delete markers, each key's newest first.
func (s *Service) ListVersions(c Call, l Listing) (*Page[Item], error) {
	return s.list(&c, &l, policy.ListBucketVersions)
}

// listed returns the call's bucket if the actor may make this listing of it.
func (s *Service) listed(tx *store.Tx, c *Call, action policy.Action) (*catalog.Bucket, error) {
	b, err := s.bucket(tx, c)
	if err != nil {
		return nil, err
	}
	return b, c.Actor.Authorize(action, b, "", nil)
}

func (s *Service) list(c *Call, l *Listing, action policy.Action) (page *Page[Item], err error) {
	err = s.store.View(func(tx *store.Tx) error {
		page = new(Page[Item])
		if page.Bucket, err = s.listed(tx, c, action); err != nil {
			return err
		}
		scan := catalog.Scan{Prefix: l.Prefix, History: action == policy.ListBucketVersions}
		if l.Delimiter != "" {
			scan.Fold = func(path []byte) bool { return l.commonPrefix(path) != nil }
		}
		previous, err := resume(tx, page.Bucket, l, &scan)
		if err != nil {
			return err
		}
		scanner := catalog.NewScanner(tx, page.Bucket, scan)
		defer scanner.Close()
		page.fill(l, scanner, func(key string) Item {
			summary, err := record.DecodeSummary(scanner.Record())
			if err != nil { // damage doesn't fail a listing
				s.catalog.NoteDamaged(c.Bucket, key, err)
			}
			latest := key != previous
			previous = key
			return Item{key, summary, latest}
		})
		return scanner.Err()
	})
	return page, err
}

// resume sets where a scan starts. It returns the key After if the scan starts
// below that key's newest version.
func resume(tx *store.Tx, b *catalog.Bucket, l *Listing, scan *catalog.Scan) (inside string, err error) {
	if l.After == "" {
		return "", nil
	}
	if l.AfterVersion == record.Current {
		scan.From = l.After + "\x00"
		return "", nil
	}
	p, err := catalog.Find(tx, b, l.After)
	if err != nil {
		return "", err
	}
	scan.From, scan.Before = l.After, record.Time(l.AfterVersion)
	if l.AfterVersion == record.NullVersion {
		// If it has gone, the key starts again: that may repeat a version, but skips none.
		null, err := catalog.VersionAt(tx, b, p, record.NullVersion)
		scan.Before = 0
		if null == nil {
			return "", err
		}
		scan.Before = null.Written
	}
	newest, err := catalog.VersionAt(tx, b, p, record.Current)
	if newest == nil || newest.Written < scan.Before {
		return "", err
	}
	return l.After, nil
}
