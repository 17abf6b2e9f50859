// Package console drives the console in headless Chromium. To look at it:
//
//	go test ./test/console -screenshots DIR
package console

import (
	"context"
	"flag"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestMain(m *testing.M) {
	flag.String("screenshots", "", "a folder to save screenshots in")
	gridtest.Main(m)
}

// page is a browser with one tab. An exception or a breach of the content security policy fails the test.
type page struct {
	t         *testing.T
	ctx       context.Context
	downloads string
}

func openPage(t *testing.T, address string) page {
	target, err := url.Parse(address)
	harness.Must(t, err)
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.NoSandbox, chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE "+target.Hostname()))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	var listening sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		stopBrowser()
		listening.Wait()
	})
	messages := chromedp.Console(ctx)
	listening.Go(func() {
		for message, err := range messages {
			if err == nil && (message.IsException() || message.Source == "security") {
				t.Errorf("the browser says: %v", message)
			}
		}
	})
	p := page{t, ctx, harness.Folder(t)}
	_, err = chromedp.CallBrowser(ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: p.downloads})
	harness.Must(t, err)
	p.do(chromedp.EmulateViewport(1360, 900), chromedp.Navigate(address))
	return p
}

func (p page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.ctx, harness.Patience)
	defer cancel()
	harness.Must(p.t, chromedp.Do(ctx, steps...))
}

func evaluate[T any](p page, expression string) T {
	p.t.Helper()
	value, err := chromedp.Run(p.ctx, chromedp.Evaluate[T](expression))
	harness.Must(p.t, err)
	return value
}

// sees waits until the page shows all of the texts.
func (p page) sees(texts ...string) {
	p.t.Helper()
	for _, text := range texts {
		harness.Eventually(p.t, fmt.Sprintf("the page to show %q", text), func() bool {
			return strings.Contains(evaluate[string](p, "document.body.innerText"), text)
		})
	}
}

// press reaches a control by its label with the Tab key alone, and presses Enter.
func (p page) press(label string) {
	p.t.Helper()
	for range 100 {
		if evaluate[string](p, `(e => e.matches("a, button") ? e.ariaLabel ?? e.textContent : "")(document.activeElement)`) == label {
			p.do(chromedp.KeyEvent("\r"))
			return
		}
		p.do(chromedp.KeyEvent("\t"))
	}
	p.t.Fatalf("the keyboard can't reach %q", label)
}

func (p page) screenshot(name string) {
	p.t.Helper()
	if folder := flag.Lookup("screenshots").Value.String(); folder != "" {
		image, err := chromedp.Run(p.ctx, chromedp.FullScreenshot(100))
		harness.Must(p.t, err)
		harness.Must(p.t, os.WriteFile(filepath.Join(folder, name+".png"), image, 0o644))
	}
}

// fitsAPhone requires that nothing has to be scrolled sideways on a narrow screen.
func (p page) fitsAPhone(name string) {
	p.t.Helper()
	p.do(chromedp.EmulateViewport(360, 740))
	p.screenshot(name + "-phone")
	if width := evaluate[int](p, "document.documentElement.scrollWidth"); width > 360 {
		p.t.Errorf("%s is %d pixels wide on a phone", name, width)
	}
	p.do(chromedp.EmulateViewport(1360, 900))
}
