//! The declaration of message types.

/// Declares structs and enums, and implements [`Wire`](crate::ipc::Wire) for them.
///
/// A struct has named fields. An enum's variant has named fields, one unnamed field, or none.
/// Variants are numbered in order, so add new ones at the end. Generic types are not supported.
///
/// ```
/// pawl::wire! {
///     #[derive(Debug)]
///     pub struct Gains {
///         pub proportional: f32,
///         pub integral: f32,
///     }
///
///     pub enum Request {
///         Stop,
///         Tune(Gains),
///         Move { axis: u8, position: i64 },
///     }
/// }
/// ```
#[macro_export]
macro_rules! wire {
    () => {};

    (
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $type:ty),* $(,)?
        }
        $($rest:tt)*
    ) => {
        $(#[$meta])*
        $visibility struct $name { $($(#[$field_meta])* $field_visibility $field: $type),* }

        impl $crate::ipc::Wire for $name {
            const WORDS: usize = $crate::__private::sum(&[$(<$type as $crate::ipc::Wire>::WORDS),*]);
            const SHAPE: &'static $crate::__private::Shape = &$crate::__private::Shape::sequence::<Self>(&[
                $((::core::stringify!($field), <$type as $crate::ipc::Wire>::SHAPE)),*
            ]);

            #[inline]
            fn encode(&self, _encoder: &mut $crate::ipc::Encoder) {
                $($crate::ipc::Wire::encode(&self.$field, _encoder);)*
            }

            #[inline]
            fn decode(_decoder: &mut $crate::ipc::Decoder) -> ::core::option::Option<Self> {
                ::core::option::Option::Some(Self { $($field: $crate::ipc::Wire::decode(_decoder)?),* })
            }
        }

        $crate::wire! { $($rest)* }
    };

    (
        $(#[$meta:meta])*
        $visibility:vis enum $name:ident {
            $(
                $(#[$variant_meta:meta])*
                $variant:ident
                $(($only:ty))?
                $({ $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })?
            ),+ $(,)?
        }
        $($rest:tt)*
    ) => {
        $(#[$meta])*
        $visibility enum $name {
            $($(#[$variant_meta])* $variant $(($only))? $({ $($(#[$field_meta])* $field: $type),* })?),+
        }

        const _: () = {
            #[allow(clippy::enum_variant_names)]
            enum __Tag { $($variant),+ }

            impl $crate::ipc::Wire for $name {
                const WORDS: usize = $crate::__private::largest(&[$($crate::__private::sum(&[
                    1,
                    $(<$only as $crate::ipc::Wire>::WORDS,)?
                    $($(<$type as $crate::ipc::Wire>::WORDS,)*)?
                ])),+]);
                const SHAPE: &'static $crate::__private::Shape = &$crate::__private::Shape::choice::<Self>(&[$((
                    ::core::stringify!($variant),
                    const { &$crate::__private::Shape::sequence::<Self>(&[
                        $(("", <$only as $crate::ipc::Wire>::SHAPE),)?
                        $($((::core::stringify!($field), <$type as $crate::ipc::Wire>::SHAPE),)*)?
                    ]) },
                )),+]);

                #[inline]
                fn encode(&self, encoder: &mut $crate::ipc::Encoder) {
                    match self {$(
                        Self::$variant $(($crate::wire!(@name only for $only)))? $({ $($field),* })? => {
                            $crate::ipc::Wire::encode(&(__Tag::$variant as u64), encoder);
                            $(<$only as $crate::ipc::Wire>::encode(only, encoder);)?
                            $($($crate::ipc::Wire::encode($field, encoder);)*)?
                        }
                    )+}
                }

                #[inline]
                fn decode(decoder: &mut $crate::ipc::Decoder) -> ::core::option::Option<Self> {
                    let tag: u64 = $crate::ipc::Wire::decode(decoder)?;
                    $(if tag == __Tag::$variant as u64 {
                        return ::core::option::Option::Some(
                            Self::$variant
                            $((<$only as $crate::ipc::Wire>::decode(decoder)?))?
                            $({ $($field: $crate::ipc::Wire::decode(decoder)?),* })?
                        );
                    })+
                    ::core::option::Option::None
                }
            }
        };

        $crate::wire! { $($rest)* }
    };

    // An optional part of a pattern must mention the fragment on which it depends.
    (@name $binding:ident for $type:ty) => { $binding };
}
