//! Makes descriptors of generated messages, whose crate comes with none.
//!
//! A field's type follows from its Rust type, and its number from encoding a message that has only this field. So a
//! descriptor cannot differ from what is on the wire.

use std::collections::BTreeMap;

use prost::{Message, encoding::decode_key};
use prost_types::{
    DescriptorProto, EnumDescriptorProto, EnumValueDescriptorProto, FieldDescriptorProto, FileDescriptorProto,
    MethodDescriptorProto, ServiceDescriptorProto,
    field_descriptor_proto::{Label, Type},
};

/// No enum of these protocols has a value this high.
const MAX_ENUM_VALUE: i32 = 100;

fn upper_camel_case(name: &str) -> String {
    name.split('_').map(|word| word[..1].to_uppercase() + &word[1..]).collect()
}

/// A generated message or enum.
pub trait Named {
    const PACKAGE: &str;
    /// Within its package's module, as in `platform::Property`.
    const RUST_PATH: &str;

    /// Its name, after those of the messages that it stands in.
    fn path() -> Vec<String> {
        Self::RUST_PATH.split("::").map(|segment| upper_camel_case(segment.trim())).collect()
    }

    fn full_name() -> String {
        format!(".{}.{}", Self::PACKAGE, Self::path().join("."))
    }
}

/// The Rust type of a field.
pub trait FieldType {
    /// A value that is not the default, so that it is encoded.
    fn sample() -> Self;

    fn descriptor() -> FieldDescriptorProto;
}

fn typed(label: Label, kind: Type, type_name: Option<String>) -> FieldDescriptorProto {
    FieldDescriptorProto { label: Some(label.into()), r#type: Some(kind.into()), type_name, ..Default::default() }
}

macro_rules! scalars {
    ($($rust:ty: $label:ident $kind:ident = $sample:expr;)*) => {$(
        impl FieldType for $rust {
            fn sample() -> Self {
                $sample
            }

            fn descriptor() -> FieldDescriptorProto {
                typed(Label::$label, Type::$kind, None)
            }
        }
    )*};
}

scalars! {
    bool: Optional Bool = true;
    i32: Optional Int32 = 1;
    i64: Optional Int64 = 1;
    u32: Optional Uint32 = 1;
    u64: Optional Uint64 = 1;
    String: Optional String = "x".into();
    Vec<u8>: Optional Bytes = vec![1];
    Vec<i32>: Repeated Int32 = vec![1];
    Vec<String>: Repeated String = vec![String::new()];
}

impl<M: Named + Default> FieldType for Option<M> {
    fn sample() -> Self {
        Some(M::default())
    }

    fn descriptor() -> FieldDescriptorProto {
        typed(Label::Optional, Type::Message, Some(M::full_name()))
    }
}

impl<M: Named + Default> FieldType for Vec<M> {
    fn sample() -> Self {
        vec![M::default()]
    }

    fn descriptor() -> FieldDescriptorProto {
        typed(Label::Repeated, Type::Message, Some(M::full_name()))
    }
}

/// The field of `M` that `set` fills.
pub fn field<M: Message + Default, F: FieldType>(name: &str, set: fn(&mut M, F)) -> FieldDescriptorProto {
    let mut message = M::default();
    set(&mut message, F::sample());
    let number = decode_key(&mut &message.encode_to_vec()[..]).ok().map(|(number, _)| number as i32);
    let json_name = Some(name[..1].to_owned() + &upper_camel_case(name)[1..]);
    FieldDescriptorProto { name: Some(name.into()), json_name, number, ..F::descriptor() }
}

/// To Rust, a field of an enum is a plain integer.
pub fn as_enum<E: Named>(field: FieldDescriptorProto) -> FieldDescriptorProto {
    FieldDescriptorProto { r#type: Some(Type::Enum.into()), type_name: Some(E::full_name()), ..field }
}

/// Which side of a call sends a stream.
#[derive(Clone, Copy, PartialEq)]
pub enum Streams {
    Neither,
    Client,
    Server,
}

/// Descriptors in the making, with one file for each package.
#[derive(Default)]
pub struct Files(BTreeMap<&'static str, FileDescriptorProto>);

fn file_name(package: &str) -> String {
    format!("{}.proto", package.replace('.', "/"))
}

/// The message of this name, which is added if it is not there.
fn message_in<'a>(messages: &'a mut Vec<DescriptorProto>, name: &str) -> &'a mut DescriptorProto {
    let at = messages.iter().position(|message| message.name() == name).unwrap_or_else(|| {
        messages.push(DescriptorProto { name: Some(name.into()), ..Default::default() });
        messages.len() - 1
    });
    &mut messages[at]
}

impl Files {
    fn file(&mut self, package: &'static str) -> &mut FileDescriptorProto {
        self.0.entry(package).or_insert_with(|| FileDescriptorProto {
            name: Some(file_name(package)),
            package: Some(package.into()),
            syntax: Some("proto3".into()),
            ..Default::default()
        })
    }

    fn message(&mut self, package: &'static str, path: &[String]) -> &mut DescriptorProto {
        let outermost = message_in(&mut self.file(package).message_type, &path[0]);
        path[1..].iter().fold(outermost, |outer, name| message_in(&mut outer.nested_type, name))
    }

    /// Has `package` import the file of a type that it uses. That file must have been begun.
    fn import(&mut self, package: &'static str, type_name: &str) {
        let is_home = |other: &&str| type_name.starts_with(&format!(".{other}."));
        let Some(home) = self.0.keys().copied().find(is_home).filter(|home| *home != package) else { return };
        let imports = &mut self.file(package).dependency;
        if !imports.contains(&file_name(home)) {
            imports.push(file_name(home));
        }
    }

    /// Adds a message, or more fields to one.
    pub fn add_fields<M: Named>(&mut self, fields: Vec<FieldDescriptorProto>) {
        for field in &fields {
            self.import(M::PACKAGE, field.type_name());
        }
        self.message(M::PACKAGE, &M::path()).field.extend(fields);
    }

    /// Adds an enum that stands within a message.
    pub fn add_enum<E: Named + TryFrom<i32>>(&mut self, name_of: fn(&E) -> &'static str) {
        let value_at = |number| {
            let name = name_of(&E::try_from(number).ok()?);
            Some(EnumValueDescriptorProto { name: Some(name.into()), number: Some(number), options: None })
        };
        let value = (0..MAX_ENUM_VALUE).filter_map(value_at).collect();
        let mut path = E::path();
        let name = path.pop();
        self.message(E::PACKAGE, &path).enum_type.push(EnumDescriptorProto { name, value, ..Default::default() });
    }

    /// `path` is `/package.Service/Method`.
    pub fn add_method<Request: Named, Response: Named>(&mut self, path: &'static str, streams: Streams) {
        let Some((service, method)) = path.trim_start_matches('/').split_once('/') else { return };
        let Some((package, service)) = service.rsplit_once('.') else { return };
        self.import(package, &Request::full_name());
        self.import(package, &Response::full_name());
        let method = MethodDescriptorProto {
            name: Some(method.into()),
            input_type: Some(Request::full_name()),
            output_type: Some(Response::full_name()),
            client_streaming: Some(streams == Streams::Client),
            server_streaming: Some(streams == Streams::Server),
            options: None,
        };
        let services = &mut self.file(package).service;
        match services.iter_mut().find(|known| known.name() == service) {
            Some(known) => known.method.push(method),
            None => services.push(ServiceDescriptorProto {
                name: Some(service.into()),
                method: vec![method],
                options: None,
            }),
        }
    }

    pub fn finish(self) -> Vec<FileDescriptorProto> {
        self.0.into_values().collect()
    }
}
