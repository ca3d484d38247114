package muster

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// proxy passes TCP connections on to muster. It counts checks, and can harm watch streams alone.
type proxy struct {
	listener net.Listener
	checks   atomic.Int64

	// isMuted makes streams lose their events while they stay open.
	isMuted atomic.Bool

	mutex sync.Mutex

	// target is empty while there is no server to pass connections to.
	target  string
	isCut   bool
	streams []net.Conn
}

func startProxy(t *testing.T, target string) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })

	proxy := &proxy{listener: listener, target: target}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go proxy.serve(client)
		}
	}()
	return proxy
}

func (p *proxy) url() string {
	return "http://" + p.listener.Addr().String()
}

func (p *proxy) setTarget(target string) {
	p.mutex.Lock()
	defer p.mutex.Unlock()

	p.target = target
}

// setCut closes the open streams. While isCut is true, new ones are closed too.
func (p *proxy) setCut(isCut bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()

	p.isCut = isCut
	for _, stream := range p.streams {
		stream.Close()
	}
	p.streams = nil
}

func (p *proxy) admitStream(client net.Conn) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()

	p.streams = append(p.streams, client)
	return !p.isCut
}

func (p *proxy) serve(client net.Conn) {
	defer client.Close()

	p.mutex.Lock()
	target := p.target
	p.mutex.Unlock()
	if target == "" {
		return
	}

	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()

	var isStream atomic.Bool
	go func() {
		defer client.Close()
		readChunks(server, func(chunk []byte) {
			if !isStream.Load() || !p.isMuted.Load() {
				client.Write(chunk)
			}
		})
	}()

	// Go writes a small request in one piece, so its first line is never split over two chunks.
	readChunks(client, func(chunk []byte) {
		if bytes.Contains(chunk, []byte(methodPrefix+"check")) {
			p.checks.Add(1)
		}
		if bytes.Contains(chunk, []byte(methodPrefix+"watch")) {
			isStream.Store(true)
			if !p.admitStream(client) {
				client.Close()
				return
			}
		}
		server.Write(chunk)
	})
}

func readChunks(from net.Conn, take func([]byte)) {
	buffer := make([]byte, 64<<10)
	for {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		take(buffer[:size])
	}
}
