package s3

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/harness"
)

func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

func pathOf(key string) string { return "/bkt/" + strings.ReplaceAll(escape(key), "%2F", "/") }

func TestKeysAreOpaque(t *testing.T) {
	_, c := serve(t, harness.Options{})
	keys := []string{
		"https://x", "/lead", "//", "a/../b", "b", ".", "..", "./", "a", "a/", "a//", "a/b", "a b+c%20&<d>?#\"'", "ü/😀", "line\r\nfeed\t",
		"dir-2/", "dir.b/", "dir/", strings.Repeat("k", 1000), strings.Repeat("/", 1024),
	}
	for _, key := range keys {
		c.ok("PUT "+pathOf(key), key)
	}
	for _, key := range keys {
		c.holds(pathOf(key), key)
	}
	slices.Sort(keys)
	c.ok("GET /bkt", "").says("Contents/Key", keys...)
	c.do("PUT /bkt/"+strings.Repeat("k", 1025), "").is(400, "KeyTooLongError")

	list := "<Delete>"
	for _, key := range keys {
		list += "<Object><Key>" + strings.NewReplacer("&", "&amp;", "<", "&lt;", "\r", "&#13;").Replace(key) + "</Key></Object>"
	}
	c.ok("POST /bkt?delete", list+"</Delete>").says("Deleted/Key", keys...)
	c.ok("DELETE /bkt", "")
}

// rolledUp is the model of a listing: the keys and common prefixes, in order.
func rolledUp(sorted []string, prefix, delimiter string) (names []string) {
	for _, key := range sorted {
		if rest, found := strings.CutPrefix(key, prefix); found {
			if head, _, rolls := strings.Cut(rest, delimiter); rolls && delimiter != "" {
				key = prefix + head + delimiter
			}
			names = append(names, key)
		}
	}
	return slices.Compact(names)
}

func TestListingsMatchAModelAtAnyPageSize(t *testing.T) {
	_, c := serve(t, harness.Options{})
	random := rand.New(rand.NewPCG(1, 2))
	word := func(most int) (text string) {
		for range random.IntN(most + 1) {
			text += []string{"a", "/", "-", ".", "+", " ", "é"}[random.IntN(7)]
		}
		return text
	}
	var keys []string
	for len(keys) < 60 {
		if key := word(4); key != "" && !slices.Contains(keys, key) {
			keys = append(keys, key)
			c.ok("PUT "+pathOf(key), "")
			c.begin(pathOf(key))
		}
	}
	slices.Sort(keys)
	safe := regexp.MustCompile(`^[\w.~-]*$`)
	for range 25 {
		prefix, delimiter, size := word(1), word(2), 1+random.IntN(12)
		for _, kind := range []struct {
			query, item string
			resume      func(page answer, last string) string
		}{
			{"max-keys", "Contents/Key", func(_ answer, last string) string { return "&marker=" + escape(last) }},
			{"list-type=2&max-keys", "Contents/Key", func(page answer, _ string) string {
				if !safe.MatchString(page.text("NextContinuationToken")) {
					t.Errorf("the token %q needs escaping", page.text("NextContinuationToken"))
				}
				return "&continuation-token=" + page.text("NextContinuationToken")
			}},
			{"versions&max-keys", "Version/Key", func(page answer, _ string) string {
				return "&key-marker=" + escape(page.text("NextKeyMarker")) + "&version-id-marker=" + page.text("NextVersionIdMarker")
			}},
			{"uploads&max-uploads", "Upload/Key", func(page answer, _ string) string {
				return "&key-marker=" + escape(page.text("NextKeyMarker")) + "&upload-id-marker=" + page.text("NextUploadIdMarker")
			}},
		} {
			line := fmt.Sprintf("GET /bkt?%s=%d&prefix=%s&delimiter=%s", kind.query, size, escape(prefix), escape(delimiter))
			for want, resume := rolledUp(keys, prefix, delimiter), ""; ; want = want[size:] {
				page := c.ok(line+resume, "").says("IsTruncated", fmt.Sprint(len(want) > size))
				items, prefixes := page.texts(kind.item), page.texts("CommonPrefixes/Prefix")
				got := slices.Sorted(slices.Values(slices.Concat(items, prefixes)))
				if !slices.IsSorted(items) || !slices.IsSorted(prefixes) || !slices.Equal(got, want[:min(size, len(want))]) {
					t.Fatalf("%s: got %q and %q, want the start of %q", page.to, items, prefixes, want)
				}
				if len(want) <= size {
					break
				}
				resume = kind.resume(page, got[size-1])
			}
		}
	}
}

func TestListings(t *testing.T) {
	_, c := serve(t, harness.Options{})
	c.run(t, "URL encoding covers markers and prefixes", func(_ *testing.T, c caller) {
		for _, key := range []string{"a +b +1", "a +c", "a +d"} {
			c.ok("PUT "+pathOf(key), "")
		}
		const query = "GET /bkt?encoding-type=url&prefix=a%20%2B&delimiter=%20%2B&max-keys=2"
		c.ok(query+"&marker=a%20", "").says("Prefix", "a%20%2B", "a%20%2Bb%20%2B").says("Delimiter", "%20%2B").
			says("Key", "a%20%2Bc").says("Marker", "a%20").says("NextMarker", "a%20%2Bc")
		c.ok(query+"&list-type=2&start-after=a%20", "").says("StartAfter", "a%20").says("KeyCount", "2")
		c.ok(query+"&versions&key-marker=a%20", "").says("KeyMarker", "a%20").says("NextKeyMarker", "a%20%2Bc")
	})
	c.run(t, "a prefix goes with its last live key", func(_ *testing.T, c caller) {
		c.ok("PUT /marked", "")
		c.setVersioning("marked", "Enabled").is(200, "")
		for _, bucket := range []string{"/bkt", "/marked"} {
			c.ok("PUT "+bucket+"/x/y/z", "")
			c.begin(bucket + "/x/unfinished")
			c.ok("GET "+bucket+"?delimiter=/", "").says("CommonPrefixes/Prefix", "x/")
			c.ok("DELETE "+bucket+"/x/y/z", "")
			c.ok("GET "+bucket+"?delimiter=/", "").says("CommonPrefixes/Prefix")
		}
	})
	c.run(t, "a listing and a HEAD agree", func(t *testing.T, c caller) {
		c.ok("PUT /bkt/timed", "abc")
		head := c.ok("HEAD /bkt/timed", "")
		modified, err := time.Parse(http.TimeFormat, head.header.Get("Last-Modified"))
		harness.Must(t, err)
		c.ok("GET /bkt?prefix=timed", "").says("LastModified", modified.Format("2006-01-02T15:04:05.000Z")).says("ETag", head.etag()).says("Size", "3")
	})
	c.run(t, "buckets come in pages", func(_ *testing.T, c caller) {
		first := c.ok("GET /?max-buckets=1", "").says("Bucket/Name", "bkt")
		c.ok("GET /?max-buckets=1&continuation-token="+first.text("ContinuationToken"), "").says("Bucket/Name", "marked").says("ContinuationToken")
		c.ok("GET /?prefix=m", "").says("Bucket/Name", "marked")
	})
	c.run(t, "bad arguments are named", func(_ *testing.T, c caller) {
		for query, name := range map[string]string{
			"max-keys=-1": "max-keys", "encoding-type=html": "encoding-type", "list-type=2&continuation-token=key": "continuation-token",
			"versions&version-id-marker=null": "version-id-marker",
		} {
			c.do("GET /bkt?"+query, "").is(400, "InvalidArgument").says("ArgumentName", name)
		}
	})
}
