package manual

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/basaltstore/basalt/test/harness"
)

var (
	codeBlock    = regexp.MustCompile("(?ms)^```.*?^```$")
	codeSpan     = regexp.MustCompile("`[^`]*`")
	link         = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading      = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchors = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the names that GitHub gives to a page's headings.
func anchors(page []byte) (names []string) {
	for _, match := range heading.FindAllSubmatch(codeBlock.ReplaceAll(page, nil), -1) {
		names = append(names, strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(string(match[1])), ""), " ", "-"))
	}
	return names
}

// resolves reports whether a relative link on a page leads to a file, and to a heading if it names one.
func resolves(tree fs.FS, page, target string) bool {
	file, anchor, anchored := strings.Cut(target, "#")
	if file == "" {
		file = path.Base(page)
	}
	file = path.Join(path.Dir(page), file)
	if !anchored {
		_, err := fs.Stat(tree, file)
		return err == nil
	}
	text, err := fs.ReadFile(tree, file)
	return err == nil && slices.Contains(anchors(text), anchor)
}

// brokenLinks checks the Markdown files at the top of a tree, and all those under docs.
func brokenLinks(t *testing.T, tree fs.FS) (broken []string) {
	harness.Must(t, fs.WalkDir(tree, ".", func(page string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && page != "." && !strings.HasPrefix(page, "docs"):
			return fs.SkipDir
		case path.Ext(page) != ".md":
			return nil
		}
		text, err := fs.ReadFile(tree, page)
		prose := codeSpan.ReplaceAll(codeBlock.ReplaceAll(text, nil), nil)
		for _, match := range link.FindAllSubmatch(prose, -1) {
			if target := string(match[1]); !strings.Contains(target, "://") && !resolves(tree, page, target) {
				broken = append(broken, fmt.Sprint(page, ": ", target))
			}
		}
		return err
	}))
	return broken
}

func TestEveryRelativeLinkResolves(t *testing.T) {
	for _, broken := range brokenLinks(t, os.DirFS(repository)) {
		t.Errorf("%s leads nowhere", broken)
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	tree := fstest.MapFS{
		"README.md":      {Data: []byte("[a](docs/deep/a.md#the-buckets-rules) [b](docs/b.md) `[c](code)` [d](https://example.com)")},
		"docs/deep/a.md": {Data: []byte("## The bucket's `rules`\n```\n# comment\n```\n[up](../../README.md) [e](#comment)")},
	}
	if got, want := brokenLinks(t, tree), []string{"README.md: docs/b.md", "docs/deep/a.md: #comment"}; !slices.Equal(got, want) {
		t.Errorf("found %q, not %q", got, want)
	}
}
