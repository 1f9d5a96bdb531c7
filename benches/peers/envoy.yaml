# One route, no authentication, no request ids or per-route statistics, and windows as large as cellgate's or larger.
static_resources:
  clusters:
    - name: backend
      per_connection_buffer_limit_bytes: 4194304
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: @BACKEND@ }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              initial_connection_window_size: 33554432
              initial_stream_window_size: 2097152
  listeners:
    - per_connection_buffer_limit_bytes: 4194304
      address:
        socket_address: { address: 127.0.0.1, port_value: @PORT@ }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                codec_type: HTTP2
                stat_prefix: bench
                generate_request_id: false
                http2_protocol_options:
                  initial_connection_window_size: 33554432
                  initial_stream_window_size: 2097152
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
                route_config:
                  virtual_hosts:
                    - name: any
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: backend, timeout: 0s }
#tls          transport_socket:
#tls            name: envoy.transport_sockets.tls
#tls            typed_config:
#tls              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
#tls              common_tls_context:
#tls                alpn_protocols: [h2]
#tls                tls_certificates:
#tls                  - certificate_chain: { filename: "@PEM@" }
#tls                    private_key: { filename: "@PEM@" }
