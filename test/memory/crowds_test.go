package memory

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// shortFields returns header lines that take far more memory than they have bytes.
func shortFields(count int) string {
	var fields strings.Builder
	for i := range count {
		fmt.Fprintf(&fields, "%x:\r\n", i)
	}
	return fields.String()
}

func TestPausedHeads(t *testing.T) {
	a := start(t)
	head := "GET / HTTP/1.1\r\nHost: h\r\n" + shortFields(15_000)
	a.crowd(a.URL, 1000, head)
	a.crowd(a.AdminURL, 300, head)
	if status, _ := a.Admin("GET /healthz", "", ""); status != http.StatusOK {
		t.Errorf("/healthz gave %d", status)
	}
	a.expectUnharmed()
}

func TestSilentConnections(t *testing.T) {
	a := start(t)
	a.crowd(a.URL, 5000, "")
	a.expectUnharmed()
}

func TestPausedHandshakes(t *testing.T) {
	a := start(t)
	// The first three records of a ClientHello that announces 65,000 bytes.
	record := "\x16\x03\x01\x40\x00"
	hello := record + "\x01\x00\xfd\xe8" + strings.Repeat("x", 16380) + strings.Repeat(record+strings.Repeat("x", 16384), 2)
	plain := strings.Replace(a.TLSURL, "https", "http", 1)
	a.crowd(plain, 500, hello)
	a.crowd(plain, 3500, hello[:30_000])
	a.expectUnharmed()
}

func TestUnreadDownloads(t *testing.T) {
	a := start(t)
	harness.Must(t, a.bucket.Put("large", harness.Noise(2, 16<<20)))
	a.expectServed(a.crowd(a.URL, 5000, a.head("GET /bkt/large", 0)), http.StatusOK)
	a.expectUnharmed()
}

func TestPausedUploads(t *testing.T) {
	a := start(t)
	a.crowd(a.URL, 4000, a.head("PUT /bkt/paused", 100<<20)+strings.Repeat("x", 60_000))
	a.expectUnharmed()
}

func TestPausedSmallUploads(t *testing.T) {
	a := start(t)
	a.crowd(a.URL, 3000, a.head("PUT /bkt/paused", 100_000)+strings.Repeat("x", 60_000))
	a.expectUnharmed()
}

func TestPausedForms(t *testing.T) {
	a := start(t)
	a.crowd(a.URL, 1000, "POST /bkt HTTP/1.1\r\nHost: h\r\nContent-Length: 999999\r\nContent-Type: multipart/form-data; boundary=b\r\n\r\n"+
		"--b\r\n"+shortFields(9000))
	a.expectUnharmed()
}

func TestDocumentsOfManyElements(t *testing.T) {
	a := start(t)
	a.expectServed(a.crowd(a.URL, 32, a.request("POST /bkt?delete", "<Delete>"+strings.Repeat("<Object/>", 99_000)+"</Delete>")), http.StatusBadRequest)
	a.expectUnharmed()
}

func TestUnreadListings(t *testing.T) {
	a := start(t)
	var writers sync.WaitGroup
	for writer := range 20 {
		writers.Go(func() {
			for i := range 50 {
				if err := a.bucket.Put(fmt.Sprint(writer, "-", i, strings.Repeat("&", 1000)), nil); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	if keys, err := a.bucket.Keys(); err != nil || len(keys) != 1000 {
		t.Fatalf("a page of 5 MB gave %d keys: %v", len(keys), err)
	}
	a.expectServed(a.crowd(a.URL, 120, a.head("GET /bkt", 0)), http.StatusOK)
	a.expectUnharmed()
}

func selection(sql, input string) string {
	return "<SelectObjectContentRequest><Expression>" + sql + "</Expression><ExpressionType>SQL</ExpressionType><InputSerialization>" +
		input + "</InputSerialization><OutputSerialization><JSON/></OutputSerialization></SelectObjectContentRequest>"
}

func TestLongQueries(t *testing.T) {
	a := start(t)
	harness.Must(t, a.bucket.Put("rows", []byte(strings.Repeat("2\n", 5))))
	sql := "SELECT * FROM S3Object WHERE _1 IN (" + strings.Repeat("1,", 120_000) + "1)"
	a.expectServed(a.crowd(a.URL, 64, a.request("POST /bkt/rows?select&select-type=2", selection(sql, "<CSV/>"))), http.StatusOK)
	a.expectUnharmed()
}

func TestQueriesOverWideRecords(t *testing.T) {
	a := start(t)
	harness.Must(t, a.bucket.Put("wide", []byte(strings.Repeat("{"+strings.Repeat(`"":1,`, 200_000)+`"":1}`+"\n", 8))))
	request := a.request("POST /bkt/wide?select&select-type=2", selection("SELECT * FROM S3Object", "<JSON/>"))
	a.expectServed(a.crowd(a.URL, 32, request), http.StatusOK)
	a.expectUnharmed()
}
